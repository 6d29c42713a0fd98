"""The direction numbers of the Sobol' sequence, from the table of Joe and Kuo (2008) that SciPy ships."""

import pathlib

import numpy as np
import scipy

BITS = 32


def direction_numbers(dims: int) -> np.ndarray:
    """`(32, dims)` uint32: what each bit of a point's Gray code adds to it, modulo 2."""
    try:  # importing scipy.stats takes as long as a small analysis
        with np.load(pathlib.Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz") as table:
            return _from_polynomials(table["poly"][:dims], table["vinit"][:dims])
    except (OSError, KeyError):
        from scipy.stats import qmc

        # The public way to direction number k is to step over 2**k points, which takes seconds.
        return qmc.Sobol(dims, scramble=False, bits=BITS)._sv.astype(np.uint32).T


def _from_polynomials(polynomials: np.ndarray, initial: np.ndarray) -> np.ndarray:
    """m_k = m_(k−s) ⊕ ⨁ a_i 2^i m_(k−i), for i from 1 to s, where a_i is a coefficient of a polynomial of degree s."""
    degree, dimension = np.frexp(polynomials)[1] - 1, np.arange(len(polynomials))
    m = np.zeros((BITS, len(polynomials)), np.int64)
    m[: initial.shape[1]] = initial.T
    for k in range(1, BITS):
        following = m[np.maximum(k - degree, 0), dimension]
        for i in range(1, min(k, degree.max()) + 1):
            coefficient = (polynomials >> np.maximum(degree - i, 0)) & (i <= degree)
            following ^= coefficient * (m[k - i] << i)
        m[k] = np.where(k < degree, m[k], following)
    m[:, 0] = 1
    return (m << np.arange(BITS - 1, -1, -1)[:, None]).astype(np.uint32)
