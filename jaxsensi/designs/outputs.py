"""Analysing the outputs of a design that has been run: ours, SALib's or SciPy's."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxsensi.designs.design import Design
from jaxsensi.designs.layout import Layout
from jaxsensi.entry import arrays, devices
from jaxsensi.estimators import projected
from jaxsensi.estimators.contrasts import Scheme
from jaxsensi.groups import input_names
from jaxsensi.indices.sobol import Sobol
from jaxsensi.indices.space import Index
from jaxsensi.pytree import is_traced
from jaxsensi.report.estimate import Indices


def analyze_design(
    design: Design, y: Any, index: Index = Sobol(), *, per_output: bool = False, nan_policy: str = "raise"
) -> Indices:
    """Estimate first-order, total and, if the design has them, second-order indices from a model's outputs.

    Args:
        design: from `js.sample`.
        y: `(runs,)` or `(runs, ...)`, the output at each row of `design.x`, in that order.
        index: what to measure.
        per_output: give each column of the output its own index, in trailing axes.
        nan_policy: "raise", "omit" or "propagate". A failed run takes all the runs of its row with it.

    Example:
        >>> design = js.sample([js.Normal(0, 1), js.Normal(0, 2)], n=1024, key=jax.random.key(0))
        >>> js.analyze_design(design, design.x.sum(axis=1)).first.value.round(1)
        Array([0.2, 0.8], dtype=float32)
    """
    return run(design, y, index, per_output, nan_policy)


@devices.on_any_mesh
def run(design: Design, y: Any, index: Index, per_output: bool, nan_policy: str, *, influence: bool = False) -> Any:
    if not isinstance(design, Design):
        raise TypeError(f"design must come from js.sample; got {type(design).__name__}. For a table use js.given_data.")
    outputs, expected = arrays.as_numbers(y, "y"), design.n * design.layout.runs
    if len(outputs) != expected:
        raise ValueError(
            f"y has {len(outputs)} outputs, but the design has {expected} rows to run. Give one output per row of "
            "design.x, with NaN for a failed run. For runs that follow no design, use js.given_data."
        )
    return analyze_layout(design.layout, outputs, index, per_output, nan_policy, influence=influence, given=y)


def scheme_of(layout: Layout) -> tuple[Scheme, tuple[str, ...]]:
    """The estimator's view of a layout, and the names of its indices."""
    return Scheme(len(layout.groups), layout.second_order), tuple(name for name, _ in layout.groups)


def analyze_layout(layout: Layout, y: Any, *options: Any, **more: Any) -> Any:
    return projected.run(by_run(y, layout.runs), *scheme_of(layout), layout.sampler == "sobol", *options, **more)


def by_run(y: Any, runs: int) -> Any:
    """From a design's order `(n * runs, ...)` to the estimator's `(runs, n, ...)`, which has B second, not last."""
    return _by_run(y, runs) if isinstance(y, np.ndarray) else _by_run_compiled(y, runs)


def _by_run(y: Any, runs: int) -> Any:
    return y.reshape(-1, runs, *y.shape[1:]).swapaxes(0, 1)[np.r_[0, runs - 1, 1 : runs - 1]]


_by_run_compiled = partial(jax.jit, static_argnums=1)(_by_run)


@devices.on_any_mesh
def from_salib(
    problem: Mapping[str, Any],
    y: Any,
    index: Index = Sobol(),
    *,
    calc_second_order: bool | None = None,
    sampler: str = "sobol",
    per_output: bool = False,
    nan_policy: str = "raise",
) -> Indices:
    """Analyse the outputs of a design from `SALib.sample.sobol.sample`, for any index.

    Args:
        problem: SALib's description, with `num_vars`, `names` and perhaps `groups`.
        y: `(runs,)` or `(runs, ...)`, in SALib's order.
        calc_second_order: as given to SALib's sampler. It can be left out where only one choice gives a power of two
            of rows, or only one fits the length of `y`.
        sampler: "sobol" as SALib draws, or "random" if the rows are i.i.d.
        index, per_output, nan_policy: as in `analyze_design`.

    Example:
        >>> design = js.sample([js.Uniform(0, 1)] * 2, n=256, key=jax.random.key(0))  # it has SALib's order
        >>> problem = {"num_vars": 2, "names": ["a", "b"]}
        >>> js.from_salib(problem, design.x[:, 0], calc_second_order=False).total.names
        ('a', 'b')
    """
    if not isinstance(problem, Mapping) or not {"names", "num_vars"} & set(problem):
        raise TypeError(f"problem must be SALib's dict, with 'num_vars' and 'names'; got {problem!r}.")
    count = problem["num_vars"] if "num_vars" in problem else len(problem["names"])
    names = input_names(problem.get("names"), count)
    labels = problem.get("groups")
    labels = names if labels is None or not len(labels) else tuple(map(str, labels))
    if len(labels) != count:
        raise ValueError(f"problem['groups'] has {len(labels)} entries for {count} inputs. Give one per input.")
    if len(set(labels)) == 1:  # SALib then samples each input alone
        labels = names
    groups = tuple((name, tuple(j for j in range(count) if labels[j] == name)) for name in dict.fromkeys(labels))
    outputs = arrays.as_numbers(y, "y")
    second = _salib_order(len(outputs), len(groups), calc_second_order)
    if second and len(groups) == 1:  # BA is A again, and there is no pair
        outputs, second = outputs[np.arange(len(outputs)) % 4 != 2], False
    return analyze_layout(
        Layout(names, groups, second, sampler, False), outputs, index, per_output, nan_policy, given=y
    )


def _salib_order(length: int, groups: int, stated: bool | None) -> bool:
    runs = {False: groups + 2, True: 2 * groups + 2}
    fits = [second for second in ([False, True] if stated is None else [bool(stated)]) if length % runs[second] == 0]
    if not fits:
        raise ValueError(
            f"y has {length} outputs, but SALib makes a multiple of {runs[True]} with calc_second_order=True and of "
            f"{runs[False]} without; you passed {stated}. For runs that follow no design, use js.given_data."
        )
    balanced = [second for second in fits if (length // runs[second]).bit_count() == 1]
    if len(fits) > 1 and len(balanced) != 1:
        raise ValueError(f"y's {length} outputs fit both of SALib's layouts. Pass the sampler's calc_second_order.")
    return (balanced or fits)[0]


@devices.on_any_mesh
def from_scipy(
    f_A: Any,
    f_B: Any,
    f_AB: Any,
    index: Index = Sobol(),
    *,
    names: Iterable[str] | None = None,
    sampler: str = "sobol",
    per_output: bool = False,
    nan_policy: str = "raise",
) -> Indices:
    """Analyse outputs in the layout of `scipy.stats.sobol_indices`, for any index.

    Args:
        f_A, f_B: `(s, n)` for s outputs, or `(n,)`.
        f_AB: `(d, s, n)`, or `(d, n)`.
        names: one per input.
        sampler: "sobol" as SciPy draws, or "random" if the rows are i.i.d.
        per_output: one index per output, as SciPy gives, but shaped `(d, s)`. By default they are one vector.
        index, nan_policy: as in `analyze_design`.

    Example:
        >>> a, b = np.random.default_rng(0).normal(size=(2, 2, 4096))
        >>> js.from_scipy(a[0], b[0], np.stack([b[0], a[0]]), sampler="random").total.value.round(1)
        Array([1., 0.], dtype=float32)
    """
    a, b, c = arrays.as_numbers(f_A, "f_A"), arrays.as_numbers(f_B, "f_B"), arrays.as_numbers(f_AB, "f_AB")
    if a.ndim > 2 or b.shape != a.shape or c.shape[1:] != a.shape or not len(c):
        raise ValueError(f"f_A and f_B must be (s, n), and f_AB (d, s, n); got {a.shape}, {b.shape} and {c.shape}.")
    labels = input_names(names, len(c))
    layout = Layout(labels, tuple((name, (j,)) for j, name in enumerate(labels)), False, sampler, False)
    on_host = not is_traced(a, b, c) and any(isinstance(part, np.ndarray) for part in (a, b, c))
    y = _from_scipy(*map(np.asarray, (a, b, c))) if on_host else _from_scipy_compiled(a, b, c)
    return projected.run(y, *scheme_of(layout), sampler == "sobol", index, per_output, nan_policy)


def _from_scipy(a: Any, b: Any, c: Any) -> Any:
    y = arrays.join([a[None], b[None], c])
    return y if y.ndim == 2 else y[:, 0] if y.shape[1] == 1 else y.swapaxes(1, 2)


_from_scipy_compiled = jax.jit(_from_scipy)
