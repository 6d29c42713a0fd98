"""Between a design's layout and the estimator of designs."""

import itertools
from typing import Any

from jaxsensi.api.call import Request, call
from jaxsensi.designs.design import Design
from jaxsensi.designs.layout import Layout
from jaxsensi.estimators.contrasts import Dependent, Scheme
from jaxsensi.estimators.design import estimate_design
from jaxsensi.estimators.shapley import AllSubsets, RandomOrders
from jaxsensi.inference.estimate import Indices
from jaxsensi.intake.runs import around_each_group


def scheme_of(layout: Layout, n: int) -> Scheme:
    """The estimator's view of n rows of a layout."""
    shape = len(layout.groups), layout.second_order, n, layout.sampler
    if layout.shapley:
        return (AllSubsets if layout.all_subsets else RandomOrders)(*shape, layout.dependent)
    return (Dependent if layout.dependent else Scheme)(*shape)


def in_scheme_order(design: Design, runs: Any) -> Any:
    """The runs `(runs, n, ...)` as the design's scheme lists them."""
    return runs if design.positions is None else around_each_group(runs, design.positions)


def estimate_runs(design: Design, runs: Any, request: Request) -> dict[str, Any]:
    """The unnamed indices of each kind."""
    return call(estimate_design, request, in_scheme_order(design, runs), scheme_of(design.layout, runs.shape[1]))


def as_result(results: dict[str, Any], layout: Layout, of_outputs: dict[str, Any]) -> Any:
    """Name the estimator's results, as `Indices` or as the one result of Shapley effects."""
    names = tuple(name for name, _ in layout.groups)
    if layout.shapley:
        return results["shapley"].replace(names=names, **of_outputs)
    couples = tuple(f"{a}:{b}" for a, b in itertools.combinations(names, 2)) if layout.second_order else ()
    labels = {"first": names, "total": names, "second": couples}
    return Indices(**{kind: each.replace(names=labels[kind], **of_outputs) for kind, each in results.items()})
