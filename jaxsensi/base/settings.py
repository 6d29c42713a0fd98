"""JAX's checking flags are there for a user's own code. The package's code runs without them."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax

_FLAGS: tuple[Any, ...] = (jax.numpy_rank_promotion, jax.numpy_dtype_promotion, jax.debug_nans, jax.debug_infs)
_UNCHECKED = ("allow", "standard", False, False, False)


@contextlib.contextmanager
def unchecked(values: tuple[Any, ...] = _UNCHECKED) -> Iterator[None]:
    """A context or decorator, for code that broadcasts, marks failures with NaN, and needs its loops compiled."""
    with contextlib.ExitStack() as stack:
        for flag, value in zip((*_FLAGS, jax.disable_jit), values, strict=True):
            stack.enter_context(flag(value))
        yield


def with_current_flags(f: Callable[..., Any]) -> Callable[..., Any]:
    """A user's function, which is to run under the flags that are set now."""
    values = (*(flag.value for flag in _FLAGS), jax.config.values["jax_disable_jit"])
    return f if values == _UNCHECKED or not callable(f) else lambda *args: unchecked(values)(f)(*args)
