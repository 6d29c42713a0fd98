"""Hashes of uint32 arrays. They are elementwise, so XLA fuses and vectorises them."""

from typing import Any

import jax
import numpy as np

SCRAMBLE_WORDS = 9


def mix(x: jax.Array) -> jax.Array:
    """A bijection of uint32 in which each bit of the result depends on every bit of `x`: MurmurHash3's finaliser."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def permute(x: Any, *, inverse: bool = False) -> Any:
    """A weaker bijection than `mix`, whose inverse is as cheap: a sort can carry it in place of a row's number."""
    multiplier = np.uint32(pow(0x45D9F3B, -1 if inverse else 1, 2**32))
    for _ in range(2):
        x = (x ^ (x >> 16)) * multiplier
    return x ^ (x >> 16)


def random_bits(counter: jax.Array, seed: jax.Array) -> jax.Array:
    """Hash each counter to 32 random bits. `seed` is `(4, ...)`, and each of its words broadcasts against `counter`."""
    # One keyed bijection would never repeat a value, as independent draws do. The sum of two does.
    return mix(mix(counter + seed[0]) ^ seed[1]) + mix(mix(counter ^ seed[2]) + seed[3])


def reverse_bits(x: jax.Array) -> jax.Array:
    """Mirror the 32 bits of each entry."""
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> shift) & mask) | ((x & mask) << shift)
    return (x >> 16) | (x << 16)


def owen_scramble(x: jax.Array, seed: jax.Array) -> jax.Array:
    """Flip each binary digit of the fraction `x / 2**32` by a hash of the digits before it.

    `seed` is `(SCRAMBLE_WORDS, ...)`, and each of its words broadcasts against `x`.
    """
    # Carries run upwards, so in the mirrored word a digit is changed only by those before it.
    x = reverse_bits(x)
    for j in range(0, SCRAMBLE_WORDS, 3):
        # A random odd multiplier and offset give any two points the joint law that Owen's scramble gives them, and so
        # an integral its variance. The xor and the further rounds break up the pattern left among three or more.
        x = x * (seed[j] | 1) + seed[j + 1]
        x = x ^ (x * (seed[j + 2] << 1))
    return reverse_bits(x)
