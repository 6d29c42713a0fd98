"""Test functions, with their inputs and reference indices."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxsensi.base.names import input_names
from jaxsensi.base.pytree import PyTree, is_traced
from jaxsensi.designs.distributions import Distribution, Normal, Uniform, scalar

__all__ = ["Model", "borehole", "g_function", "gaussian", "ishigami"]


class Model(PyTree):
    """A test function from `(rows, d)` to `(rows,)`. NumPy in gives NumPy float64 out, and JAX in gives JAX out.

    Attributes:
        inputs, names: The d distributions, and their names.
        first, total: The Sobol' indices, `(d,)`.
        second: The Sobol' interactions of the pairs (0, 1), (0, 2) and so on, `(d * (d - 1) / 2,)`, or None.
        cvm_first, cvm_total: The Cramér-von Mises indices, `(d,)`, or None where they are unknown.

    Example:
        >>> model = js.models.ishigami()
        >>> model(js.sample(model.inputs, n=16, key=jax.random.key(0)).x).shape
        (80,)
    """

    static = ("formula", "names")

    def __init__(
        self,
        formula: Callable[..., Any],
        parameters: Sequence[Any],
        inputs: Sequence[Distribution],
        *,
        first: Any,
        total: Any,
        second: Any = None,
        cvm_first: Any = None,
        cvm_total: Any = None,
        names: Sequence[str] | None = None,
    ) -> None:
        self.formula, self.parameters = formula, tuple(parameters)
        self.inputs, self.names = tuple(inputs), input_names(names, len(inputs))
        self.first, self.total, self.second, self.cvm_first, self.cvm_total = (
            None if index is None else _numpy(index).asarray(index, float)
            for index in (first, total, second, cvm_first, cvm_total)
        )

    def __call__(self, x: Any) -> Any:
        xp = jnp if isinstance(x, jax.Array) else _numpy(self.parameters)
        if np.shape(x)[-1:] != (len(self.names),):
            got = f"{type(x).__name__} of shape {np.shape(x)}"
            raise ValueError(f"x must be an array of shape (rows, {len(self.names)}), one column per input; got {got}.")
        x = xp.asarray(x)
        if xp is np or not jnp.issubdtype(x.dtype, jnp.floating):
            x = x.astype(float)
        return self.formula(xp, x, *(xp.asarray(parameter, x.dtype) for parameter in self.parameters))

    def __repr__(self) -> str:
        return f"Model({self.formula.__name__.lstrip('_')}, parameters={self.parameters}, names={self.names})"


def _numpy(tree: Any) -> Any:
    """NumPy keeps the reference values in float64, but cannot take traced parameters."""
    return jnp if is_traced(tree) else np


def ishigami(a: ArrayLike = 7, b: ArrayLike = 0.1) -> Model:
    """`sin(x1) + a sin(x2)² + b x3⁴ sin(x1)` for scalars `a` and `b`, with three inputs uniform on (-π, π).

    The Sobol' indices are exact. The Cramér-von Mises indices, given for the default parameters only, are estimates
    to four decimals from 2²² quasi-random rows.

    Example:
        >>> js.models.ishigami().first.round(4).tolist()
        [0.3139, 0.4424, 0.0]
    """
    p, q = scalar(a, "a"), scalar(b, "b")
    v1, v2, v13 = (1 + q * np.pi**4 / 5) ** 2 / 2, p**2 / 8, 8 * q**2 * np.pi**8 / 225
    s1, s2, s13 = (part / (v1 + v2 + v13) for part in (v1, v2, v13))
    default = not is_traced(p, q) and (p, q) == (7, 0.1)
    return Model(
        _ishigami,
        (p, q),
        [Uniform(-np.pi, np.pi)] * 3,
        first=[s1, s2, 0],
        total=[s1 + s13, s2, s13],
        second=[0, s13, 0],
        cvm_first=[0.1760, 0.3636, 0.0242] if default else None,
        cvm_total=[0.5423, 0.7102, 0.3223] if default else None,
    )


def _ishigami(xp: Any, x: Any, a: Any, b: Any) -> Any:
    return xp.sin(x[..., 0]) * (1 + b * x[..., 2] ** 4) + a * xp.sin(x[..., 1]) ** 2


def g_function(a: Any = (0, 1, 4.5, 9, 99, 99, 99, 99)) -> Model:
    """Sobol's g-function, `∏ (|4 x_j - 2| + a_j) / (1 + a_j)`, with d inputs uniform on (0, 1).

    `a` is `(d,)` and not negative; the larger `a_j`, the less input j matters. The Sobol' indices are exact.

    Example:
        >>> js.models.g_function([0, 1]).first.round(4).tolist()
        [0.75, 0.1875]
    """
    xp = _numpy(a)
    a = xp.array(a, float)
    if a.ndim != 1 or not a.size or (xp is np and not np.all(np.isfinite(a) & (a >= 0))):
        raise ValueError(f"a must hold one finite number, 0 or more, per input; got {a!r}.")
    parts = 1 / (3 * (1 + a) ** 2)
    variance = xp.expm1(xp.log1p(parts).sum())
    i, j = np.triu_indices(a.size, 1)
    return Model(
        _g_function,
        (a,),
        [Uniform(0, 1)] * a.size,
        first=parts / variance,
        total=parts / (1 + parts) * (1 + variance) / variance,
        second=parts[i] * parts[j] / variance if a.size > 1 else None,
    )


def _g_function(xp: Any, x: Any, a: Any) -> Any:
    a = xp.broadcast_to(a, x.shape)
    return xp.prod((xp.abs(4 * x - 2) + a) / (1 + a), axis=-1)


def borehole() -> Model:
    """The flow of water through a borehole, in m³ a year, with eight uniform inputs.

    The Sobol' indices are from Gauss-Legendre quadrature, to seven decimals.

    Example:
        >>> model = js.models.borehole()
        >>> model.names[0], float(model.first[0])
        ('rw', 0.8289214)
    """
    low = (0.05, 100, 63070, 990, 63.1, 700, 1120, 9855)
    high = (0.15, 50000, 115600, 1110, 116, 820, 1680, 12045)
    pairs = {
        (0, 1): 9, (0, 3): 118277, (0, 4): 44, (0, 5): 118277, (0, 6): 111273, (0, 7): 26934, (1, 6): 1, (3, 4): 1,
        (3, 6): 5614, (3, 7): 1359, (4, 5): 1, (4, 6): 3, (4, 7): 1, (5, 6): 5614, (5, 7): 1359, (6, 7): 1272,
    }  # fmt: skip
    return Model(
        _borehole,
        (),
        list(map(Uniform, low, high)),
        names=("rw", "r", "Tu", "Hu", "Tl", "Hl", "L", "Kw"),
        first=[0.8289214, 0.0000011, 0, 0.0413850, 0.0000053, 0.0413850, 0.0393420, 0.0095216],
        total=[0.8668340, 0.0000023, 0, 0.0541096, 0.0000107, 0.0541096, 0.0520773, 0.0127308],
        second=[pairs.get(pair, 0) / 1e7 for pair in itertools.combinations(range(8), 2)],
    )


def _borehole(xp: Any, x: Any) -> Any:
    rw, r, tu, hu, tl, hl, length, kw = (x[..., j] for j in range(8))
    return 2 * np.pi * tu * (hu - hl) / (xp.log(r / rw) * (1 + tu / tl) + 2 * length * tu / (rw**2 * kw))


def gaussian(r: ArrayLike = 0.5) -> Model:
    """`√r x1 + √(1 - r) x2` for a scalar `r` from 0 to 1, with two standard normal inputs. All indices are exact.

    Example:
        >>> js.models.gaussian(0.2).cvm_first.round(4).tolist()
        [0.1145, 0.5693]
    """
    share = scalar(r, "r")
    if not is_traced(share) and not 0 <= share <= 1:
        raise ValueError(f"r is a share of the variance, so it must be from 0 to 1; got {r!r}.")
    xp = _numpy(share)
    sobol = xp.array([share, 1 - share])
    cvm = 3 / np.pi * xp.arcsin((1 + sobol) / 2) - 0.5
    inputs = [Normal(0, 1)] * 2
    return Model(
        _gaussian, (share,), inputs, first=sobol, total=sobol, second=[0], cvm_first=cvm, cvm_total=1 - cvm[::-1]
    )


def _gaussian(xp: Any, x: Any, r: Any) -> Any:
    return xp.sqrt(r) * x[..., 0] + xp.sqrt(1 - r) * x[..., 1]
