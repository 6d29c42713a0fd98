"""What a worker runs in place of the model, where it would not otherwise compute as the caller does."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsensi.base import trees

FORKED = (
    "These workers are forked, and JAX does not survive a fork: a model that uses it would hang. Use "
    "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn')), or threads."
)


def in_x64(model: Callable[..., Any], *arguments: Any) -> Any:
    """Neither a thread nor a spawned process inherits x64. Outputs go back in NumPy, which unpickling cannot narrow."""
    with jax.enable_x64(True):
        leaves, structure = trees.flatten(model(*arguments))
    values = [np.asarray(leaf.value) if isinstance(leaf.value, jax.Array) else leaf.value for leaf in leaves]
    return trees.unflatten(structure, values)


def without_jax(model: Callable[..., Any], *arguments: Any) -> Any:
    """In a forked process, make any use of JAX raise an error before it can hang."""
    with jax.no_tracing(True), jax.no_execution(True), jax.transfer_guard_host_to_device("disallow_explicit"):
        try:
            return model(*arguments)
        except RuntimeError as error:
            error.add_note(FORKED)
            raise


def for_dask(model: Callable[..., Any], x64: bool) -> Callable[..., bytes]:
    """The model with its result pickled, since Dask's executor never finishes a task whose result it cannot send.

    Dask sends a nested function by value, so its workers need no jaxsensi, nor JAX unless the model does.
    """

    def run(*arguments: Any) -> bytes:
        import importlib.util

        import cloudpickle

        has_jax = x64 and importlib.util.find_spec("jax")
        with importlib.import_module("jax").enable_x64(True) if has_jax else contextlib.nullcontext():
            result = model(*arguments)
        try:
            return cloudpickle.dumps(result)
        except Exception as error:
            error.add_note("The model's result cannot be pickled, so no worker can send it. Return numbers or arrays.")
            raise

    return run
