"""Calls with ever new functions leave a bounded number of compiled programs. bench/memory.py measures the memory."""

import functools
import gc

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsensi as js
from jaxsensi.base import programs

X, W, AGAIN = np.random.default_rng(0).normal(size=(3, 256))
CALLS = {
    "quantile": lambda c: js.sample([lambda u: c * u], n=16, key=jax.random.key(0)),
    "test function": lambda c: js.pick_freeze(
        X + W, X + AGAIN, js.Universal(lambda z, y: jnp.cos(c * y + z), js.Atoms([0.0]))
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_programs_of_old_functions_are_freed(name, monkeypatch):
    monkeypatch.setattr(programs, "_own_copy", functools.lru_cache(1)(programs._own_copy.__wrapped__))
    counts = []
    for c in 1.5, 2.5, 3.5:
        CALLS[name](c)
        gc.collect()
        counts.append(len(jax.extend.backend.get_backend().live_executables()))
    assert counts[2] <= counts[1] <= counts[0]


def test_a_function_that_comes_again_is_not_compiled_again():
    traces, inputs = [], [lambda u: traces.append(u.shape) or 2 * u]
    for _ in range(2):
        js.sample(inputs, n=16, key=jax.random.key(0))
    assert traces.count((32,)) == 1
