"""The checks at the door run under JAX's strict flags."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro

import jaxsensi as js
from jaxsensi.api.ending import conclude
from jaxsensi.checks.base import Data
from jaxsensi.designs.drawing import noise_keys
from jaxsensi.intake.request import Request


def test_designs_keys_and_flags_need_no_implicit_promotion():
    key, law = jax.random.key(0, impl="rbg"), numpyro.DiscreteUniform(1, 2)
    design = js.sample({"a": law, "b": js.Uniform(0, 1)}, n=16, key=key)
    estimate = js.Estimate(jnp.ones(2), jnp.ones(2), jnp.int32(5), jnp.zeros(2, jnp.int32))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert np.unique(design.x["a"]).tolist() == [1, 2]
        assert noise_keys(key, 0, 16, design.layout).shape == (64,)
        for wrap in (lambda f: f), jax.jit:
            flagged = wrap(
                lambda each: (
                    conclude(each, Data(None, Request(js.Sobol(), False, "omit")), {}, 10, None, [], None).result
                )
            )(estimate)
            assert flagged.status.tolist() == [js.Status.MANY_DROPPED] * 2
