"""Running a model on the rows of a design."""

import contextlib
import re
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxsensi.api import model_checks, ordering
from jaxsensi.base.pytree import is_traced
from jaxsensi.designs.design import Design, first_rows
from jaxsensi.designs.drawing import Quantiles, draw, noise_keys
from jaxsensi.designs.layout import Layout
from jaxsensi.intake import arrays
from jaxsensi.intake.runs import by_run

_PROBE_ROWS = 64  # that are run again in float64
_ODD_ROWS = 1009  # a prime, which no other axis of a model is likely to have as its length
_FEW_STEPS = 2000
_ONE_ROW = (
    "It gets many rows at once, as an array (rows, d) or a dict of (rows,) arrays, and must give one output per row, "
    "along axis 0. Wrap a function of one row in jax.vmap, or loop over the rows."
)
# What Python, NumPy and JAX say when code for single numbers meets columns.
_SCALAR_CODE = "values to unpack|to Python scalars|Only scalar arrays|truth value of an array|element with a sequence"
_HOST_ONLY = (
    "The model is not written with jax.numpy, so it cannot run under jit, vmap or grad, or on a mesh. "
    "Call js.analyze outside any transform and with no mesh, or port the model."
)


class _FirstRun(NamedTuple):
    """The first block of a direct call, from which the model is checked."""

    design: Design
    keys: list[Any]
    y: Any
    seconds: float


class Runner:
    """Gives the outputs `(count * runs, ...)` of `count` rows of a design, from row `start`."""

    def __init__(
        self,
        model: Callable[..., Any],
        layout: Layout,
        laws: Quantiles,
        key: Array,
        stochastic: bool,
        mesh: Mesh | None,
        backend: str,
    ) -> None:
        if not callable(model):
            raise TypeError(f"model must be a function of a block of rows; got {type(model).__name__}.")
        self.model, self.layout, self.laws, self.key = model, layout, laws, key
        if backend not in ("auto", "numpy"):
            raise ValueError(f"backend must be 'auto' or 'numpy'; got {backend!r}.")
        self.stochastic, self.mesh, self.backend = stochastic, mesh, backend
        self.traced: Any = self._trace(layout.runs) if backend == "auto" else None
        self.on_host = self.traced is None
        self.first: _FirstRun | None = None
        self._spread = jax.jit(self._on_mesh, static_argnums=2)

    def _trace(self, rows: int) -> Any:
        """The model's jaxpr for a block, or None. Whatever stops it will show again, more clearly, on real numbers."""
        names, dtype = self.layout.names, jnp.result_type(float)
        column, block = jax.ShapeDtypeStruct((rows,), dtype), jax.ShapeDtypeStruct((rows, len(names)), dtype)
        keys = [jax.ShapeDtypeStruct((rows,), jax.eval_shape(_noise_key).dtype)] if self.stochastic else []
        try:
            trace = jax.make_jaxpr(lambda *args: self.model(*args), return_shape=True)
            traced, y = trace(dict.fromkeys(names, column) if self.layout.as_dict else block, *keys)
        except Exception:
            return None
        # A model that catches its own exceptions gives a constant in place of the tracer that it could not use.
        is_array = isinstance(y, jax.ShapeDtypeStruct)
        return traced if is_array and model_checks.reads_its_arguments(traced) else None

    def __call__(self, start: Any, count: int) -> Any:
        if self.mesh is None:
            return self._run(self.key, start, count)
        if count % self.mesh.size:
            raise ValueError(f"n and batch_size must be multiples of the mesh's {self.mesh.size} devices; got {count}.")
        return self._spread(jax.random.key_data(self.key), start, count)

    def _on_mesh(self, key_data: Array, start: Any, count: int) -> Array:
        assert self.mesh is not None
        axes, share = self.mesh.axis_names, count // self.mesh.size

        def local(key_data: Array, start: Array) -> Array:
            key = jax.random.wrap_key_data(key_data, impl=jax.random.key_impl(self.key))
            return self._run(key, start + share * jax.lax.axis_index(axes), share)

        whole, split = PartitionSpec(), PartitionSpec(axes)
        return jax.shard_map(local, mesh=self.mesh, in_specs=whole, out_specs=split, check_vma=False)(key_data, start)

    def design(self, start: Any, count: int) -> Design:
        """The points of some rows."""
        return draw(self.layout, self.laws, self.key, start, count)

    def on(self, x: Any, count: int, keys: Sequence[Any] = ()) -> Any:
        """The outputs at the points `x` of any `count` rows."""
        y, expected = self._call(x, list(keys)), count * self.layout.runs
        if y.shape[:1] != (expected,):
            raise ValueError(f"The model got {expected} rows and gave shape {y.shape}. {_ONE_ROW}")
        return arrays.as_numbers(y, "The model's output")

    def _run(self, key: Array, start: Any, count: int) -> Any:
        design = draw(self.layout, self.laws, key, start, count)
        keys: list[Any] = [noise_keys(key, start, count, self.layout)] if self.stochastic else []
        if self.backend == "numpy" and is_traced(design):
            raise TypeError(f"backend='numpy' works in a direct call only. {_HOST_ONLY}")
        x, began = design.x, time.perf_counter()
        y = self.on(x, count, keys)
        if self.first is None and not is_traced(design, y):
            self.first = _FirstRun(design, keys, jax.block_until_ready(y), time.perf_counter() - began)
        return y

    def _call(self, x: Any, keys: list[Any]) -> Any:
        if self.on_host and not is_traced(x):
            x = {name: np.array(x[name], float) for name in x} if self.layout.as_dict else np.array(x, float)
            keys = [np.asarray(jax.random.key_data(each)) for each in keys]
        try:
            y = self.model(x, *keys)
        except jax.errors.JAXTypeError as error:
            raise TypeError(_HOST_ONLY) from error
        except (TypeError, ValueError, IndexError) as error:
            if type(error) in (TypeError, ValueError) and re.search(_SCALAR_CODE, str(error)):
                raise type(error)(f"The model seems to be written for one row ({error}). {_ONE_ROW}") from error
            error.add_note(f"The model raised this in js.analyze. {_ONE_ROW}")
            raise
        return arrays.as_numbers(y, "The model's output", rows=False)

    def fault(self, *, batched: bool) -> str | None:
        """Why the outputs so far are not those of a model of one row, if they are not. Call it after the last run."""
        if self.on_host:
            return None if self.first is None else self._host_fault(self.first, batched)
        suspect = model_checks.may_mix_rows(self.traced, self.layout.runs)
        if self.first is None or not self._is_cheap(self.first):
            if suspect and model_checks.reduces_rows(self.traced, self.layout.runs):
                longer = self._trace(_ODD_ROWS)
                if longer is not None and model_checks.reduces_rows(longer, _ODD_ROWS):
                    return model_checks.MAY_MIX_ROWS
            return None
        x, y = self._head(self.first)
        if suspect and self._mixes_rows(self._replay, self.first):
            return model_checks.MIXES_ROWS
        return model_checks.ROUNDED if self._is_rounded(self.first, x, y) else None

    def _host_fault(self, first: _FirstRun, batched: bool) -> str | None:
        # A stream's blocks are the caller's choice, so it gets others only if some input seems to have no effect.
        wanted = not batched or model_checks.share_unmoved(self._head(first)[1], self.layout.runs) == 1
        if wanted and self.backend == "auto" and self._is_cheap(first) and self._mixes_rows(self._call, first):
            return model_checks.MIXES_ROWS
        return ordering.misfit(self.layout, by_run(first.y, self.layout.runs))

    def _is_cheap(self, first: _FirstRun) -> bool:
        if self.on_host:
            return first.seconds < 0.02 + 1e-6 * len(first.y)
        if any(map(model_checks.calls_out, model_checks.equations(self.traced))):
            return False
        return model_checks.steps(self.traced) <= _FEW_STEPS or first.seconds < 1  # that includes compiling it

    def _head(self, first: _FirstRun) -> tuple[Any, np.ndarray]:
        """The inputs and outputs of the first rows, on the host."""
        head = first_rows(jax.tree.map(np.asarray, first.design), _PROBE_ROWS)
        return head.x, np.asarray(first.y)[: head.n * self.layout.runs].astype(float)

    def _replay(self, x: Any, keys: list[Any]) -> Any:
        """The outputs of one row's runs, from the trace. The model itself is not called."""
        return jax.core.eval_jaxpr(self.traced.jaxpr, self.traced.consts, *jax.tree.leaves((x, keys)))[0]

    def _pick(self, call: Callable[..., Any], x: Any, keys: list[Any], numbers: np.ndarray) -> np.ndarray:
        block = {name: x[name][numbers] for name in x} if self.layout.as_dict else x[numbers]
        return np.asarray(call(block, [each[numbers] for each in keys]), float)

    def _mixes_rows(self, call: Callable[..., Any], first: _FirstRun) -> bool:
        x, y = self._head(first)
        with contextlib.suppress(Exception), np.errstate(all="ignore"):  # a model need not take a block of this size
            return model_checks.mixes_rows(partial(self._pick, call, x, first.keys), self.layout.runs, y)
        return False

    def _is_rounded(self, first: _FirstRun, x: Any, y: np.ndarray) -> bool:
        """Rounding that matters makes some runs equal, so only then is the model run again."""
        if jnp.result_type(float) != np.float32 or first.y.dtype != np.float32:
            return False
        if model_checks.share_unmoved(y, self.layout.runs) < 0.03 or model_checks.steps(self.traced) > _FEW_STEPS:
            return False
        if any(each.primitive.name.startswith(("random", "threefry")) for each in model_checks.equations(self.traced)):
            return False  # its noise would be other noise in float64
        with contextlib.suppress(Exception), np.errstate(all="ignore"):  # a model need not take float64
            if model_checks.differs_in_float64(self.model, x, y):
                again = self._pick(self._replay, x, [], np.arange(self.layout.runs))
                return bool(np.all(np.abs(again - y[: len(again)]) <= 1e-3 * y.std(0)))  # or it is noisy
        return False


def _noise_key() -> Array:
    return jax.random.key(0, impl="threefry2x32")
