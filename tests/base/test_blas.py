import numpy as np
import pytest
import threadpoolctl

from jaxsensi.base import blas


@pytest.mark.quick
def test_numpy_has_one_thread_within_and_its_own_number_afterwards():
    def threads():
        return [each["num_threads"] for each in threadpoolctl.threadpool_info() if "numpy" in each["filepath"]]

    np.ones((2, 2)) @ np.ones(2)
    if not threads():
        pytest.skip("This NumPy brings no OpenBLAS of its own.")
    with threadpoolctl.threadpool_limits(2):
        with pytest.raises(ZeroDivisionError), blas.one_thread():
            assert threads() == [1]
            raise ZeroDivisionError
        assert threads() == [2]
