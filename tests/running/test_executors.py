"""Executors that fail, fork, grow, or would compute in another precision."""

import concurrent.futures
import functools
import multiprocessing
import operator
import os
import threading
import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dask.distributed import Client

import jaxsensi as js

UNIT, KEY = js.Uniform(0, 1), jax.random.key(0)
INPUTS = {"a": UNIT, "b": UNIT}

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*(deadlock|multithreaded)")


def analyze(model, executor, inputs=INPUTS, **options):
    return js.analyze(model, inputs, **{"n": 64, "key": KEY, "vectorized": False, "executor": executor} | options)


def linear(p):
    return p["a"] + 2 * p["b"]


def processes(method, workers=2):
    return concurrent.futures.ProcessPoolExecutor(workers, multiprocessing.get_context(method))


def dask(workers=1):
    local = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    return Client(n_workers=workers, threads_per_worker=8, **local)


@pytest.mark.parametrize("make", [concurrent.futures.ThreadPoolExecutor, lambda: processes("spawn", 1), dask])
def test_workers_compute_in_float64_if_the_caller_does(make, x64):
    model = functools.partial(jnp.average, axis=1, weights=np.array([1.0, 2.0, 1.0]))
    with make() as pool:
        total = analyze(model, pool, [UNIT, UNIT, 1e8], vectorized=True).total
    np.testing.assert_allclose(total.value, [0.2, 0.8], atol=0.05)


def test_a_forked_pool_runs_numpy_and_refuses_jax():
    with processes("fork") as pool, pytest.raises(RuntimeError, match=r"(?s)does not survive a fork.*spawn"):
        analyze(jnp.sum, pool, [UNIT] * 2)
    with processes("fork") as pool:
        np.testing.assert_allclose(analyze(linear, pool).total.value, [0.2, 0.8], atol=0.05)
        with pytest.warns(js.SensitivityWarning, match="does not survive a fork"), pytest.raises(KeyError):
            analyze(operator.itemgetter("c"), pool)


def test_forked_workers_do_not_keep_a_checkpoint_locked(tmp_path):
    with processes("fork") as pool:
        with pytest.raises(KeyError):
            analyze(operator.itemgetter("c"), pool, checkpoint=tmp_path)
        total = analyze(linear, None, checkpoint=tmp_path, backend="numpy").total
    np.testing.assert_allclose(total.value, [0.2, 0.8], atol=0.05)


def crashes(first, fatal, p):
    if (p["a"], p["b"]) == fatal:
        os._exit(1)
    time.sleep(60 * ((p["a"], p["b"]) == first))
    return 0.0


def test_the_runs_that_may_have_killed_a_worker_are_listed():
    x = js.sample(INPUTS, n=64, key=KEY).x
    model = functools.partial(crashes, *((float(x["a"][j]), float(x["b"][j])) for j in (0, 9)))
    with processes("fork") as pool, pytest.raises(concurrent.futures.BrokenExecutor, match="one of the runs 0, 9,"):
        analyze(model, pool)


def test_a_result_that_dask_cannot_send_is_told():
    with dask() as client, pytest.raises(TypeError, match="result cannot be pickled"):
        analyze(lambda p: (each for each in p), client)


def test_workers_that_join_dask_late_get_runs():
    def waits_for_all_threads(p):
        import time

        from distributed import get_worker

        for _ in range(400):
            if get_worker().state.executing_count == 8 or get_worker().state.executed_count:
                raise ZeroDivisionError
            time.sleep(0.05)
        raise TimeoutError

    with dask(workers=0) as client, pytest.raises(ZeroDivisionError):
        threading.Timer(0.5, client.cluster.scale, [1]).start()
        analyze(waits_for_all_threads, client)


class Job:
    def __init__(self, f, *arguments):
        self.result, self.done = functools.partial(f, *arguments), lambda: True


def test_a_batch_queue_whose_jobs_have_no_callbacks():
    total = analyze(linear, types.SimpleNamespace(submit=Job)).total
    np.testing.assert_allclose(total.value, [0.2, 0.8], atol=0.05)
