"""Test functions that several benchmarks share. Each takes NumPy or JAX rows `(n, d)`."""

from typing import Any

import numpy as np

import jaxsensi as js


def uniform(*bounds: tuple[float, float]) -> list[Any]:
    return [js.Uniform(*each) for each in bounds]


def piston(x: Any) -> Any:
    """The cycle time of a piston (Kenett and Zacks, 1998)."""
    mass, area, volume, spring, pressure, ambient, gas = x.T
    force, amount = pressure * area + 19.62 * mass - spring * volume / area, pressure * volume / gas * ambient
    swept = area / (2 * spring) * ((force**2 + 4 * spring * amount) ** 0.5 - force)
    return 2 * np.pi * (mass / (spring + area**2 * amount / swept**2)) ** 0.5


def wing(x: Any) -> Any:
    """The weight of a light aircraft's wing (Forrester, Sóbester and Keane, 2008)."""
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = x.T
    cosine = x.__array_namespace__().cos(sweep * np.pi / 180)
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    return 0.036 * area**0.758 * fuel**0.0035 * shape * pressure**0.006 * (load * gross) ** 0.49 + area * paint


def circuit(x: Any) -> Any:
    """The midpoint voltage of a push-pull circuit with no output transformer (Ben-Ari and Steinberg, 2007)."""
    base_1, base_2, feedback, collector_1, collector_2, gain = x.T
    base, loop = 12 * base_2 / (base_1 + base_2), gain * (collector_2 + 9)
    return ((base + 0.74) * loop + 11.35 * feedback + 0.74 * feedback * loop / collector_1) / (loop + feedback)


def cantilever(x: Any) -> Any:
    """How far the tip of a beam moves under a sideways and a downward load."""
    stiffness, sideways, downward, width, height = x.T
    return 4e6 / (stiffness * width * height) * ((downward / height**2) ** 2 + (sideways / width**2) ** 2) ** 0.5


def friedman(x: Any) -> Any:
    """Friedman's first function (1991), of which 5 inputs are used."""
    wave = x.__array_namespace__().sin(np.pi * x[:, 0] * x[:, 1])
    return 10 * wave + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3] + 5 * x[:, 4]


def hundred(x: Any) -> Any:
    """A nearly additive function of 100 inputs, from UQLab's examples."""
    each = x**3 - 5 * x + x.__array_namespace__().log(x**2 + x**4) / 3
    pairs = x[:, 0] * x[:, 1] ** 2 + x[:, 1] * x[:, 3] - x[:, 2] * x[:, 4] + x[:, 49] * x[:, 53] ** 2
    return 3 + (each * np.arange(1, 101)).sum(1) / 100 + pairs + x[:, 50]


def discontinuous(x: Any) -> Any:
    return (x[:, 0] + x[:, 1] ** 2 > 0.8) * (1 + x[:, 2]) + 0.5 * x[:, 3]


PISTON = uniform((30, 60), (0.005, 0.02), (0.002, 0.01), (1e3, 5e3), (9e4, 11e4), (290, 296), (340, 360))
WING = uniform(
    (150, 200), (220, 300), (6, 10), (-10, 10), (16, 45), (0.5, 1), (0.08, 0.18), (2.5, 6), (1700, 2500), (0.025, 0.08)
)
CIRCUIT = uniform((50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300))
CANTILEVER = uniform((2.5e7, 3.3e7), (300, 700), (700, 1300), (2, 3), (3, 4.5))
HUNDRED = uniform(*[(1, 2)] * 19, (1, 3), *[(1, 2)] * 80)
