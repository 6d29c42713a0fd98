"""Deciding which of the `model_checks` a model can afford, and running them on its first block."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsensi.api import model_checks, ordering
from jaxsensi.api.model import Model
from jaxsensi.intake.output_trees import Outputs
from jaxsensi.intake.runs import by_run

_PROBE_ROWS = 64  # that are run again in float64
_PLAIN_ROWS = 8  # that are run again on Python numbers
_ODD_ROWS = 1009  # a prime, which no other axis of a model is likely to have as its length
_FEW_STEPS = 2000


class FirstBlock(NamedTuple):
    """The first block of a direct call."""

    points: Any
    keys: list[Any]
    outputs: Outputs
    seconds: float  # infinite if the model must not be run again


def fault_of(model: Model, first: FirstBlock | None, leaf: int, *, batched: bool) -> str | None:
    """Why a leaf of the outputs so far is not that of a model of one row, if it is not."""
    if model.on_host:
        return None if first is None or model.one_by_one else _host_fault(model, first, leaf, batched)
    runs = model.layout.runs
    suspect = model.calling.vectorized and model_checks.may_mix_rows(model.traced, runs)
    if first is None or not _is_cheap(model, first):
        if suspect and model_checks.reduces_rows(model.traced, runs):
            longer = model.trace(_ODD_ROWS)
            if longer is not None and model_checks.reduces_rows(longer, _ODD_ROWS):
                return model_checks.MAY_MIX_ROWS
        return None
    if suspect and _mixes_rows(lambda points, keys: _replay(model, points, keys)[leaf], model, first, leaf):
        return model_checks.MIXES_ROWS
    return model_checks.ROUNDED if _is_rounded(model, first, leaf) else None


def _host_fault(model: Model, first: FirstBlock, leaf: int, batched: bool) -> str | None:
    runs = model.layout.runs
    # A stream's blocks are the caller's choice, so it gets others only if some input seems to have no effect.
    wanted = not batched or model_checks.share_unmoved(_head(model, first, leaf)[1], runs) == 1
    affordable = model.calling.backend == "auto" and first.seconds < 0.02 + 1e-6 * len(first.points)
    if wanted and affordable and _mixes_rows(lambda points, keys: model(points, keys).parts[leaf], model, first, leaf):
        return model_checks.MIXES_ROWS
    return ordering.misfit(model.layout, by_run(first.outputs.parts[leaf], runs))


def _is_cheap(model: Model, first: FirstBlock) -> bool:
    if any(map(model_checks.calls_out, model_checks.equations(model.traced))):
        return False
    return model_checks.steps(model.traced) <= _FEW_STEPS or first.seconds < 1  # that includes compiling it


def _head(model: Model, first: FirstBlock, leaf: int) -> tuple[np.ndarray, np.ndarray]:
    """The points and the outputs of the first rows, on the host."""
    runs = _PROBE_ROWS * model.layout.runs
    return np.asarray(first.points)[:runs], np.asarray(first.outputs.parts[leaf])[:runs].astype(float)


def _replay(model: Model, points: Any, keys: list[Any]) -> list[Any]:
    """The outputs of one row's runs, from the trace. The model itself is not called."""
    return jax.core.eval_jaxpr(model.traced.jaxpr, model.traced.consts, points, *keys)


def _mixes_rows(call: Callable[..., Any], model: Model, first: FirstBlock, leaf: int) -> bool:
    points, y = _head(model, first, leaf)

    def run(numbers: np.ndarray) -> np.ndarray:
        return np.asarray(call(points[numbers], [each[numbers] for each in first.keys]), float)

    with contextlib.suppress(Exception), np.errstate(all="ignore"):  # a model need not take a block of this size
        return model_checks.mixes_rows(run, model.layout.runs, y)
    return False


def _is_rounded(model: Model, first: FirstBlock, leaf: int) -> bool:
    """Rounding that matters makes some runs equal, so only then is the model run again, or if integers may overflow."""
    if jnp.result_type(float) != np.float32 or first.outputs.parts[leaf].dtype != np.float32:
        return False
    (points, y), runs = _head(model, first, leaf), model.layout.runs
    suspect = model_checks.share_unmoved(y, runs) >= 0.03 or (model.form is not None and model.form.has_integers)
    if not suspect or model_checks.steps(model.traced) > _FEW_STEPS:
        return False
    if any(each.primitive.name.startswith(("random", "threefry")) for each in model_checks.equations(model.traced)):
        return False  # its noise would be other noise in float64
    with contextlib.suppress(Exception), np.errstate(all="ignore"):  # a model need not take float64
        if model_checks.differs_in_float64(lambda x: model(x).parts[leaf], points, y):
            again = np.asarray(_replay(model, points[:runs], [])[leaf], float)
            return bool(np.all(np.abs(again - y[:runs]) <= 1e-3 * y.std(0), where=~np.isnan(again)))  # or it is noisy
    return False


def changes_when_traced(model: Model, points: Any) -> bool:
    """Whether a cheap model of one run gives other outputs under `vmap` than on Python numbers.

    Plain Python may catch a tracer's error, test a value's type, add booleans or need long integers.
    """
    if (
        model.on_host
        or model.calling.vectorized
        or model.calling.stochastic
        or model_checks.steps(model.traced) > _FEW_STEPS
    ):
        return False
    runs = model.layout.runs
    points = np.asarray(points)[: _PLAIN_ROWS * runs]
    with contextlib.suppress(Exception), np.errstate(all="ignore"):  # a JAX model need not take Python numbers
        plain = model.in_turn(points.astype(float), []).side_by_side()
        mapped = np.vstack(
            [
                np.hstack([np.reshape(part, (runs, -1)) for part in _replay(model, row, [])])
                for row in points.reshape(-1, runs, points.shape[1])
            ]
        )
        return bool(
            np.any(
                np.abs(plain - mapped)
                > 1e-2 * np.ptp(plain, axis=0) + 1e-5 * np.abs(plain).max(0) + 1e-6 * np.abs(plain).max()
            )
        )
    return False
