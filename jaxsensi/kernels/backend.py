"""Where the hardware and the compiler show."""

import contextlib
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.base.pytree import is_traced

LARGE = 2**16  # entries from which it pays to steer the compiler

_ARRAYS_ALIVE = 32  # of a block's size, that a step of a loop may hold at once


def _target() -> Any:
    """The device that programs are being traced for: that of JAX's current mesh, or else its default device."""
    return jax.sharding.get_abstract_mesh().abstract_device or jax.default_device.value or jax.default_backend()


def _is_accelerator(device: Any) -> bool:
    return getattr(device, "platform", device) != "cpu"  # JAX may give just the name of a platform


def accelerated() -> bool:
    """Whether programs are being traced for an accelerator, which wants few, large steps."""
    return _is_accelerator(_target())


def targeting(arrays: Iterable[Array]) -> contextlib.AbstractContextManager[Any]:
    """A context in which programs are traced for the device of these arrays, if they show one of another kind."""
    for array in arrays:
        if is_traced(array):
            mesh = jax.typeof(array).sharding.mesh
            if mesh.abstract_device and _is_accelerator(mesh.abstract_device) != accelerated():
                return jax.sharding.use_abstract_mesh(mesh)
        elif array.committed:
            for device in array.sharding.addressable_devices:
                if _is_accelerator(device) != accelerated():
                    return jax.default_device(device)
    return contextlib.nullcontext()


def device_memory() -> int:
    """The bytes of the accelerator that programs are being traced for, or 8 GiB if it is not at hand."""
    device = _target() if isinstance(_target(), jax.Device) else jax.local_devices()[0]
    return (device.memory_stats() or {}).get("bytes_limit", 2**33)


def block_entries() -> int:
    """How many entries one step of a loop should work on: what a CPU's cache holds, or a share of a device's memory."""
    if not accelerated():
        return 2**20
    return 1 << min((device_memory() // (4 * _ARRAYS_ALIVE)).bit_length() - 1, 28)


def aligned_array(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """`np.empty`, at a multiple of 64 bytes. A CPU's program reads such an array where it is, and copies any other."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def on_cpu(tuned: Callable[..., Any], portable: Callable[..., Any], *args: Any) -> Any:
    """Call `tuned` where the program is compiled for a CPU, and `portable` elsewhere. They must agree."""
    return jax.lax.platform_dependent(*args, cpu=tuned, default=portable)


def einsum(subscripts: str, *operands: Any) -> Array:
    """`jnp.einsum` in full precision: by default, accelerators round float32 factors to 10 bits or fewer."""
    return jnp.einsum(subscripts, *operands, precision=jax.lax.Precision.HIGHEST)


def dot(values: Array, weights: Array) -> Array:
    """Sum `values * weights` along the last axis, to rounding error at any length.

    XLA adds up a matrix product term by term, so that a million float32 terms lose three digits. A plain sum does not,
    and the inner fence keeps XLA from making this one a product.
    """
    return fence(fence(values * weights).sum(-1))


def inner(a: Array, b: Array) -> Array:
    """The inner products `(..., l)` of `a` `(..., n)` with `b` `(l, n)`. Long rows go in pieces, as `dot` explains."""
    n = a.shape[-1]
    products = max(a.size // max(n, 1) * len(b), 1)
    # A few products may feed a regression on nearly equal statistics, which magnifies rounding.
    length = 2**7 if products <= 2**10 else 2**13 if n > LARGE else n + 1
    pieces = min(n // length, max(a.size, b.size) // products)
    if pieces < 2:
        return einsum("...n,ln->...l", a, b)
    # Rows that are sharded stay on their devices if each of those holds whole pieces.
    devices = math.gcd(n, jax.device_count())
    pieces = devices << max((pieces // devices).bit_length() - 1, 0)

    def split(rows: Array) -> Array:
        padded = jnp.pad(rows.reshape(-1, n), [(0, 0), (0, -n % pieces)])
        return padded.reshape(len(padded), pieces, -1).swapaxes(0, 1)

    left = split(a)
    by_piece = einsum("pkn,pln->pkl", left, left if b is a else split(b))
    return fence(by_piece).sum(0).reshape(*a.shape[:-1], len(b))


def few_products(a: Array, b: Array) -> Array:
    """`inner` of two matrices. On a few short rows a matrix product wastes most of its time, so they go without."""
    if max(len(a), len(b)) > 16 or a.shape[1] > 2048 or a.shape[1] % 8:
        return inner(a, b)
    parts = [left[:, None] * right[None] for left, right in zip(jnp.split(a, 8, 1), jnp.split(b, 8, 1), strict=True)]
    return fence(sum(parts[1:], parts[0])).sum(-1)


def fence(total: Array) -> Array:
    """The identity, which keeps XLA from fusing a sum with what its result is broadcast into, forwards or backwards.

    On the CPU that fusion is slow, and jaxlib 0.10.2 gets `values - (weights * values).sum(-1)[..., None]` wrong.
    """
    info = jnp.finfo(total.dtype)
    return jax.lax.reduce_precision(total, info.nexp, info.nmant)


def tiles(n: int) -> tuple[int, int]:
    """A shape of at least `n` entries, for what a loop computes from slices at traced offsets.

    The CPU compiler gives such a list no vector instructions unless the cores divide its length, which makes it ten
    times slower. It splits a matrix by rows instead.
    """
    width = min(max(1 << n.bit_length() >> 7, 8), 1024)
    return -(-n // width), width


def scalar_loops() -> bool:
    """Whether a CPU runs a loop over single entries at the speed of C, and not a hundred times slower.

    These versions of jaxlib compile a loop as one function if a step touches under 1 KiB. On several devices, a step
    could fetch its entry from another.
    """
    return jax.__version_info__ < (0, 13) and jax.device_count() == 1


def stored(values: Array) -> Array:
    """The identity, which has a CPU compute `values` once and write them out, not anew inside each of its readers.

    An accelerator's compiler weighs that by itself.
    """

    def through_a_branch(values: Array) -> Array:
        # The CPU compiler of jaxlib 0.10 fuses across a barrier, but never across a condition that it cannot decide.
        return jax.lax.cond(jax.lax.optimization_barrier(True), lambda same: same, jnp.zeros_like, values)

    if values.size < LARGE or jax.__version_info__ >= (0, 12) or accelerated():
        return barrier(values)
    return on_cpu(through_a_branch, jax.lax.optimization_barrier, values)


def threaded(counter: Array, size: int) -> Array:
    """The identity on the counter of a loop over `size` entries, which lets that loop use all cores.

    The CPU compiler of jaxlib 0.12 puts a loop on one thread unless it holds a library call, such as a sort.
    """
    if size < LARGE or jax.__version_info__ < (0, 12):
        return counter
    return on_cpu(lambda counter: jax.lax.sort(jnp.stack([counter, counter + 1]))[0], lambda same: same, counter)


def barrier(values: Array) -> Array:
    """The identity, which asks the CPU's compiler not to fuse what makes `values` with what reads them."""
    return values if accelerated() else jax.lax.optimization_barrier(values)


def only_if(needed: Array, f: Callable[[], Array], otherwise: Array) -> Array:
    """`f()` where it is `needed`. A CPU skips it elsewhere, but an accelerator would have to wait for the host."""
    return jnp.where(needed, f(), otherwise) if accelerated() else jax.lax.cond(needed, f, lambda: otherwise)


def pair(a: Array, b: Array) -> Array:
    """`jnp.stack([a, b])`. An accelerator would write that out, but reads a selection where its parts lie."""
    if not accelerated():
        return jnp.stack([a, b])
    return jnp.where(jax.lax.broadcasted_iota(jnp.int32, (2, *a.shape), 0) == 0, a, b)
