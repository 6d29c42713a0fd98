"""Whether the points of a design follow the laws that a user says they have."""

import numpy as np


def check_same_law(points: np.ndarray, reference: np.ndarray, names: tuple[str, ...], *, even: bool) -> None:
    """Refuse `points` `(m, d)` that are further from a large `reference` sample than chance allows.

    Quasi-random points that are `even` match each marginal to within a few of their number.
    """
    m, ascending = len(points), np.sort(reference.astype(float), axis=0)
    allowed = min(2.8 / m**0.5, 14 / m if even else 1) + 4e-3
    for name, column, law in zip(names, points.T.astype(float), ascending.T, strict=True):
        slack = 1e-6 * np.abs(column).max()  # the two may differ in precision
        own = np.sort(column)
        too_many = np.searchsorted(own, own, "right") / m - np.searchsorted(law, own + slack, "right") / len(law)
        too_few = np.searchsorted(law, own - slack) / len(law) - np.searchsorted(own, own) / m
        outside = np.mean((own < law[0] - slack) | (own > law[-1] + slack))
        if max(too_many.max(), too_few.max()) > allowed or outside > 2.5 / m + 2e-3:
            raise ValueError(
                f"The design's values of {name!r}, from {own[0]:.4g} to {own[-1]:.4g}, do not follow the law that was "
                "given for it. Pass the inputs that the design was drawn from."
            )
