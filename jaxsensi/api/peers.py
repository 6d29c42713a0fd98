"""Indices from runs that were made for SALib or SciPy."""

import importlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxsensi.api.analyze_design import analyze_runs
from jaxsensi.base.names import input_names, resolve_groups
from jaxsensi.base.pytree import is_traced
from jaxsensi.base.settings import unchecked
from jaxsensi.base.warning import warn
from jaxsensi.checks import run_order
from jaxsensi.checks.laws import laws_of
from jaxsensi.designs.design import Design
from jaxsensi.designs.distributions import Uniform
from jaxsensi.designs.layout import Layout
from jaxsensi.indices.sobol import DEFAULT
from jaxsensi.inference.estimate import Indices
from jaxsensi.intake import arrays, devices
from jaxsensi.intake.labels import column_names
from jaxsensi.intake.request import Request
from jaxsensi.intake.runs import by_run, scipy_runs
from jaxsensi.running.surrogate import Surrogate, warn_if_unused
from jaxsensi.spaces.index import Index


@unchecked()
@devices.on_any_mesh
def from_salib(
    problem: Mapping[str, Any],
    y: Any,
    index: Index = DEFAULT,
    *,
    calc_second_order: bool | None = None,
    sampler: str = "sobol",
    per_output: bool = False,
    nan_policy: str = "raise",
    surrogate: Any = None,
    x: Any = None,
) -> Indices:
    """Analyse the outputs of a design from `SALib.sample.sobol.sample`, for any index.

    Args:
        problem: SALib's description, with `num_vars`, `names` and perhaps `groups`.
        y: `(runs,)` or `(runs, ...)`, in SALib's order.
        calc_second_order: as given to SALib's sampler. It can be left out where only one choice fits the length of
            `y`, or only one gives a power of two of rows. The outputs are then checked against both.
        sampler: "sobol" as SALib draws, or "random" if the rows are i.i.d.
        index, per_output, nan_policy, surrogate: as in `analyze_design`.
        x: with a surrogate, the sample `(runs, d)` that the model was run on. `problem` must then have its `bounds`.

    Example:
        >>> design = js.sample([js.Uniform(0, 1)] * 2, n=256, key=jax.random.key(0))  # it has SALib's order
        >>> problem = {"num_vars": 2, "names": ["a", "b"]}
        >>> js.from_salib(problem, design.x[:, 0], calc_second_order=False).total.names
        ('a', 'b')
    """
    if not isinstance(problem, Mapping) or not {"names", "num_vars"} & set(problem):
        raise TypeError(f"problem must be SALib's dict, with 'num_vars' and 'names'; got {problem!r}.")
    warn_if_unused(surrogate, x=x)
    count = problem["num_vars"] if "num_vars" in problem else len(problem["names"])
    names = input_names(problem.get("names"), count)
    labels = problem.get("groups")
    labels = names if labels is None or not len(labels) else tuple(map(str, labels))
    if len(labels) != count:
        raise ValueError(f"problem['groups'] has {len(labels)} entries for {count} inputs. Give one per input.")
    if len(set(labels)) == 1:  # SALib then samples each input alone
        labels = names
    groups = tuple((name, tuple(j for j in range(count) if labels[j] == name)) for name in dict.fromkeys(labels))
    values = arrays.as_outputs(y, "y")
    second = _salib_order(values, len(groups), calc_second_order)
    if second and len(groups) == 1:  # BA is A again, and there is no pair
        kept = np.arange(len(values)) % 4 != 2
        values, x, second = values[kept], None if x is None else np.asarray(x)[kept], False
    layout = Layout(names, groups, second, sampler, False)
    runs = run_order.runs_of(values, layout, y)
    design = (
        Design(None, None, layout) if surrogate is None or surrogate is False else _salib_design(layout, x, len(values))
    )
    helper = Surrogate.of(surrogate, lambda: laws_of(design, _salib_laws(problem, count), balanced=False))
    return analyze_runs(design, runs, Request(index, per_output, nan_policy), y, helper).raise_or_warn()


def _salib_design(layout: Layout, x: Any, runs: int) -> Design:
    if x is None:
        raise TypeError("A surrogate learns from the model's inputs too. Pass SALib's sample as x=.")
    if set(map(str, column_names(x) or ())) == set(layout.names):
        x = np.stack([np.asarray(x[name]) for name in layout.names], axis=1)
    x = arrays.as_numbers(x, "x")
    if x.shape != (runs, len(layout.names)):
        raise ValueError(f"x must be the sample that gave y, of shape {(runs, len(layout.names))}; got {x.shape}.")
    design = Design(x[:: layout.runs], x[layout.runs - 1 :: layout.runs], layout)
    if not is_traced(x) and not np.array_equal(design.x, x):
        raise ValueError("x is not a design in SALib's order. Check its rows, problem['groups'] and calc_second_order.")
    return design


def _salib_laws(problem: Mapping[str, Any], count: int) -> list[Any]:
    """The inputs' laws. SALib itself says what its `dists` mean."""
    if len(problem.get("bounds", ())) != count:
        raise ValueError(f"A surrogate is run on new points, so problem['bounds'] must have all {count} inputs.")

    def law(bounds: Any, kind: str) -> Any:
        if kind == "unif":
            return Uniform(*bounds)
        scale = importlib.import_module("SALib.util").scale_samples
        return lambda u: scale(np.array(u, float)[:, None], {"num_vars": 1, "bounds": [bounds], "dists": [kind]})[:, 0]

    kinds = problem.get("dists")
    return list(map(law, problem["bounds"], ["unif"] * count if kinds is None else kinds))


def _salib_order(values: Any, groups: int, stated: bool | None) -> bool:
    length, runs = len(values), {False: groups + 2, True: 2 * groups + 2}
    fits = [second for second in ([False, True] if stated is None else [bool(stated)]) if length % runs[second] == 0]
    if not fits:
        raise ValueError(
            f"y has {length} outputs, but SALib makes a multiple of {runs[True]} with calc_second_order=True and of "
            f"{runs[False]} without; you passed {stated}. For runs that follow no design, use js.given_data."
        )
    balanced = [second for second in fits if (length // runs[second]).bit_count() == 1]
    if len(fits) > 1 and len(balanced) != 1:
        raise ValueError(f"y's {length} outputs fit both of SALib's layouts. Pass the sampler's calc_second_order.")
    if len(fits) == 1:
        return fits[0]
    guess = balanced[0]
    preference = run_order.preference(by_run(values, runs[guess]), by_run(values, runs[not guess]), groups)
    if -run_order.CLEAR < preference < 1:  # a power of two is evidence too
        warn(
            f"y's {length} outputs fit both of SALib's layouts, and do not show which they have. They were read as "
            f"N={length // runs[guess]} with calc_second_order={guess}. Pass the sampler's calc_second_order."
        )
    return guess if preference > -run_order.CLEAR else not guess


@unchecked()
@devices.on_any_mesh
def from_scipy(
    f_A: Any,
    f_B: Any,
    f_AB: Any,
    index: Index = DEFAULT,
    *,
    names: Iterable[str] | None = None,
    sampler: str = "sobol",
    per_output: bool = False,
    nan_policy: str = "raise",
) -> Indices:
    """Analyse outputs in the layout of `scipy.stats.sobol_indices`, for any index.

    Args:
        f_A, f_B: `(s, n)` for s outputs, or `(n,)`.
        f_AB: `(d, s, n)`, or `(d, n)`. With one output, each argument may have that axis or not.
        names: one per input.
        sampler: "sobol" as SciPy draws, or "random" if the rows are i.i.d.
        per_output: one index per output, as SciPy gives, but shaped `(d, s)`, or `(d,)` if s is 1. By default they
            are one vector.
        index, nan_policy: as in `analyze_design`.

    Example:
        >>> a, b = np.random.default_rng(0).normal(size=(2, 2, 4096))
        >>> js.from_scipy(a[0], b[0], np.stack([b[0], a[0]]), sampler="random").total.value.round(1)
        Array([1., 0.], dtype=float32)
    """
    runs = scipy_runs(f_A, f_B, f_AB)
    labels = input_names(names, len(runs) - 2)
    layout = Layout(labels, resolve_groups(None, labels), False, sampler, False)
    request = Request(index, per_output, nan_policy)
    return analyze_runs(Design(None, None, layout), runs, request).raise_or_warn()
