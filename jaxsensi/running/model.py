"""Calling a user's model on points, whether it takes a block of runs or one, in JAX or not."""

import contextlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsensi.base import tracing
from jaxsensi.base.pytree import is_traced
from jaxsensi.designs.form import Form, argument
from jaxsensi.designs.layout import Layout
from jaxsensi.intake.output_trees import Outputs, joined

ONE_ROW = (
    "It gets many rows at once, as an array (rows, d) or in the structure of its inputs, and must give one output per "
    "row, along axis 0. For a function of one row, pass vectorized=False, or wrap it in jax.vmap."
)
HOST_ONLY = (
    "The model is not written with jax.numpy, or draws noise without a JAX key, so it cannot run under jit, vmap or "
    "grad, or on a mesh. Call js.analyze outside any transform and with no mesh, or port the model."
)
KEEPS_A_STATE = (
    "The model keeps a state between calls, such as a random key, and tracing has spoilt it. Build the model anew. "
    "Give it its keys with stochastic=True, or pass backend='numpy', which never traces it."
)
_PLAIN_ROWS = 8  # that are run again on Python numbers


class ModelOptions(NamedTuple):
    """The arguments of `analyze` that say how to call the model."""

    stochastic: bool = False
    vectorized: bool = True
    backend: str = "auto"
    mesh: Any = None
    executor: Any = None
    checkpoint: Any = None
    gradients: bool = False


class Model:
    """A user's function, as a map from points `(runs, d)` to `Outputs`."""

    def __init__(self, function: Callable[..., Any], layout: Layout, form: Form | None, options: ModelOptions) -> None:
        if not callable(function):
            raise TypeError(f"model must be a function of a block of rows; got {type(function).__name__}.")
        if options.backend not in ("auto", "numpy"):
            raise ValueError(f"backend must be 'auto' or 'numpy'; got {options.backend!r}.")
        if not isinstance(options.vectorized, bool | np.bool_):
            raise TypeError(f"vectorized must be True or False; got {options.vectorized!r}.")
        self.function, self.layout, self.form, self.options = function, layout, form, options
        self.gave_jax = False  # whether the function has returned JAX arrays
        may_trace = options.backend == "auto" and options.executor is None and not (form and form.host_only)
        self.traced: Any = self.trace(layout.block) if may_trace else None
        if self.traced is not None and not options.vectorized and self._draws_its_own_noise():
            self.traced = None

    @property
    def on_host(self) -> bool:
        return self.traced is None

    @property
    def one_by_one(self) -> bool:
        return self.on_host and not self.options.vectorized

    def trace(self, runs: int) -> Any:
        """The jaxpr for a block, or None. Whatever stops it will show again, more clearly, on real numbers."""
        points = jax.ShapeDtypeStruct((runs, len(self.layout.names)), jnp.result_type(float))
        keys = [jax.ShapeDtypeStruct((runs,), jax.eval_shape(_noise_key).dtype)] if self.options.stochastic else []

        def block(points: Any, *keys: Any) -> Any:
            if not self.options.vectorized:
                return self._mapped(points, keys)
            y = self.function(argument(points, self.layout, self.form), *keys)
            if isinstance(y, list) and len(y) == runs:
                raise TypeError("A loop over the rows is better run on the host.")
            return Outputs.of_block(y, runs)

        try:
            traced = tracing.trace(block, points, *keys)
        except Exception:
            return None
        # A model that catches its own exceptions gives a constant in place of the tracer that it could not use.
        return traced if tracing.reads_its_arguments(traced) else None

    def _draws_its_own_noise(self) -> bool:
        """A draw from NumPy's generator, or any other state of Python's, would be one constant for all mapped runs."""
        again = self.trace(self.layout.block)
        return again is None or len({tracing.fingerprint(each, skip_tracers=True) for each in (self.traced, again)}) > 1

    def replay(self, points: Any, keys: Sequence[Any] = ()) -> list[Any]:
        """The outputs of one row's runs, from the trace. The function itself is not called."""
        return jax.core.eval_jaxpr(self.traced.jaxpr, self.traced.consts, points, *keys)

    def changes_when_traced(self, points: Any) -> bool:
        """Whether a short model of one run gives other outputs under `vmap` than on Python numbers.

        Plain Python may catch a tracer's error, test a value's type, add booleans or need long integers.
        """
        if self.on_host or self.options.vectorized or self.options.stochastic or not tracing.is_short(self.traced):
            return False
        count, block = min(len(points) // self.layout.block, _PLAIN_ROWS), self.layout.block
        rows = np.asarray(points)[: count * block].reshape(count, block, -1)
        with contextlib.suppress(Exception), np.errstate(all="ignore"):  # a JAX model need not take Python numbers
            plain = self.in_turn(np.vstack(list(rows)).astype(float), []).side_by_side()
            mapped = np.vstack([np.hstack([np.reshape(y, (len(row), -1)) for y in self.replay(row)]) for row in rows])
            allowed = 1e-2 * np.ptp(plain, axis=0) + 1e-5 * np.abs(plain).max(0) + 1e-6 * np.abs(plain).max()
            return bool(np.any(np.abs(plain - mapped) > allowed))
        return False

    def __call__(self, points: Any, keys: Sequence[Any] = ()) -> Outputs:
        if is_traced(points) and (self.one_by_one or (self.form and self.form.host_only)):
            argument(points, self.layout, self.form)  # it names an input that JAX cannot hold
            raise TypeError(HOST_ONLY)
        if self.on_host and not is_traced(points):
            points, keys = on_host(points, keys)
        if self.one_by_one:
            return self.in_turn(points, keys)
        try:
            y = self.function(*self.arguments(points, keys)) if self.options.vectorized else self._mapped(points, keys)
        except Exception as error:
            self.explain(error)
            raise
        return self.outputs(y, len(points)) if self.options.vectorized else y

    def in_turn(self, points: np.ndarray, seeds: Sequence[Any]) -> Outputs:
        """Call a model of one run once for each point."""
        runs = zip(points, *seeds, strict=True)
        return joined([self.outputs(self.function(*self.arguments(point, seed)), 1) for point, *seed in runs])

    def arguments(self, points: Any, keys: Sequence[Any]) -> tuple[Any, ...]:
        """What the function is called with. It may change them."""
        own = points.copy() if isinstance(points, np.ndarray) else points
        return argument(own, self.layout, self.form), *keys

    def outputs(self, y: Any, runs: int) -> Outputs:
        """From what the function returned for a block of so many runs, or for its one run."""
        outputs = Outputs.of_block(y, runs) if self.options.vectorized else Outputs.of_run(y)
        self.gave_jax |= any(isinstance(part, jax.Array) for part in outputs.parts)
        for name, part in zip(outputs.names, outputs.parts, strict=True):
            if self.options.vectorized and (part.shape[:1] != (runs,) or not part.size):
                raise ValueError(
                    f"The model got {runs} rows and gave shape {part.shape}{f' for {name!r}' * bool(name)}. {ONE_ROW}"
                )
        return outputs

    def _mapped(self, points: Any, keys: Sequence[Any]) -> Outputs:
        def one(point: Any, *keys: Any) -> Outputs:
            return Outputs.of_run(self.function(argument(point, self.layout, self.form), *keys)).pick(0)

        return jax.vmap(one)(points, *keys)

    def explain(self, error: BaseException) -> None:
        """Raise a clearer error for one that the function raised on a block, or add a note to it."""
        if isinstance(error, jax.errors.UnexpectedTracerError):
            raise TypeError(KEEPS_A_STATE) from error
        if isinstance(error, jax.errors.JAXTypeError):
            raise TypeError(HOST_ONLY) from error
        if self.options.vectorized and isinstance(error, TypeError | ValueError | IndexError):
            error.add_note(f"The model raised this in js.analyze. {ONE_ROW}")


def takes_fields(function: Callable[..., Any], inputs: Any, options: ModelOptions) -> bool:
    """Whether a model takes its `inputs`, a namedtuple of laws, by its fields and not as one array.

    A model of many runs is asked with a block that holds no run.
    """
    if not options.vectorized or options.executor is not None or options.checkpoint is not None:
        return True
    empty = np.empty((0, len(inputs)))
    seeds = np.empty((0, 2), np.uint32)
    keys = [seeds if options.backend == "numpy" else jax.random.wrap_key_data(jnp.asarray(seeds), impl="threefry2x32")]

    def error_on(argument: Any) -> Exception | None:
        try:
            with warnings.catch_warnings(action="ignore"):
                function(argument, *keys * options.stochastic)
        except Exception as error:
            return error
        return None

    error = error_on(empty)
    if isinstance(error, AttributeError):
        return error.name in inputs._fields
    return error is not None and error_on(inputs._make(empty.T)) is None


def on_host(points: Any, keys: Sequence[Any]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The points in float64, and the keys as seeds `(runs, 2)`."""
    return np.array(points, float), [
        each if isinstance(each, np.ndarray) else np.asarray(jax.random.key_data(each)) for each in keys
    ]


def _noise_key() -> jax.Array:
    return jax.random.key(0, impl="threefry2x32")
