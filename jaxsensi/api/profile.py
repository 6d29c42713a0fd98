"""Where an input matters: the index of the event Y ≤ z, as z moves through the output's range."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxsensi.api.table import TableOptions, table_outcome
from jaxsensi.base.pytree import is_traced
from jaxsensi.base.settings import unchecked
from jaxsensi.base.warning import some
from jaxsensi.checks.base import Finding
from jaxsensi.indices.sobol import Sobol
from jaxsensi.inference.estimate import Estimate
from jaxsensi.inference.status import Status
from jaxsensi.intake import devices
from jaxsensi.intake.arrays import as_numbers
from jaxsensi.intake.labels import check_aligned
from jaxsensi.intake.request import Request
from jaxsensi.intake.runs import events
from jaxsensi.report.tables import label
from jaxsensi.smoothers.base import Smoother

_OUTSIDE = (
    "Every output lies on one side of the threshold, so the event has no index. Choose thresholds within the range "
    "of y, such as its quantiles."
)


class Profile(Estimate):
    """An `Estimate` whose last axis runs over `thresholds`. `interval()` is its pointwise band, which `plot()` draws.

    Attributes:
        value, stderr, status: `(inputs, m)`, or `(m,)` for an `x` of shape `(n,)`.
        thresholds: `(m,)`, in the order given.

    Example:
        >>> x = np.random.default_rng(0).uniform(size=(2000, 2))
        >>> js.profile(x, x.max(axis=1), [0.5, 0.9]).plot().get_xlabel()
        'threshold'
    """

    def __init__(self, estimate: Estimate, thresholds: Any) -> None:
        vars(self).update(vars(estimate))
        self.thresholds = thresholds

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """`Estimate.to_dict`, with `thresholds` as well.

        Example:
            >>> x = np.random.default_rng(0).uniform(size=(2000, 2))
            >>> js.profile(x, x.max(axis=1), [0.5, 0.9]).to_dict()["thresholds"]
            [0.5, 0.9]
        """
        return super().to_dict(level) | {"thresholds": np.asarray(self.thresholds).tolist()}

    def _outputs(self) -> tuple[str, np.ndarray]:
        return "threshold", np.asarray(self.thresholds)

    def _explain(self, status: Status) -> str:
        return _OUTSIDE if status == Status.CONSTANT else status.message


@unchecked()
@devices.on_any_mesh
def profile(
    x: Any,
    y: Any,
    thresholds: Any,
    *,
    names: Iterable[str] | None = None,
    groups: Mapping[str, Any] | None = None,
    categorical: Any = None,
    smoother: Smoother | None = None,
    clusters: Any = None,
    nan_policy: str = "raise",
    weights: Any = None,
) -> Profile:
    """Estimate Var P(Y ≤ z | X) / Var 1{Y ≤ z} at each threshold z, to see whether an input drives the bulk or a tail.

    The band needs some tens of rows on each side of a threshold. With none on one side, the index is NaN.

    Args:
        x, names, groups, categorical, smoother, clusters, nan_policy, weights: as in `given_data`.
        y: `(n,)`. Infinities are ordinary values here.
        thresholds: `(m,)`, in the units of `y`.

    Example:
        >>> x = np.random.default_rng(0).uniform(size=(2000, 2))
        >>> y = np.where(x[:, 0] > 0.8, 2.0, x[:, 1])  # x1 alone decides the upper tail
        >>> js.profile(x, y, [0.5, 1.5]).value.argmax(axis=0)
        Array([1, 0], dtype=int32)
    """
    check_aligned(x, y, clusters, weights)
    y, z = as_numbers(y, "y"), as_numbers(thresholds, "thresholds", rows=False)
    if y.ndim != 1:
        raise ValueError(f"y must have shape (n,); got {y.shape}. Profile one output at a time.")
    if z.ndim != 1 or not z.size:
        raise ValueError(f"thresholds must have shape (m,); got {z.shape}. Try np.quantile(y, [0.1, 0.5, 0.9]).")
    if not is_traced(z) and np.isnan(z).any():
        raise ValueError("thresholds holds NaN. If they are quantiles of a y with NaN, use np.nanquantile.")
    options = TableOptions(names, groups, categorical, smoother, clusters, weights=weights)
    outcome = table_outcome(x, events(y, z), options, Request(Sobol(), True, nan_policy, by_group=True))
    if not is_traced(outcome.result):  # it is the event that is constant, not the output
        constant = np.asarray(outcome.result.status) == Status.CONSTANT
        outside = some(list(map(label, np.asarray(z)[constant.reshape(-1, len(z)).any(0)])))
        outcome = outcome.with_findings(Finding(Status.CONSTANT, f"For z = {outside}: {_OUTSIDE}", where=constant))
    return Profile(outcome.raise_or_warn(), z.copy())
