"""Compiling code that takes a user's functions, in bounded memory.

`jax.jit` keeps a program, of a megabyte or more, for each function that it has ever been given. It lets them go only
with the function that it compiles. So each set of user's functions gets its own copy of that, and few copies are kept.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxsensi.base.pytree import Function

KEPT = 32  # a program holds up to some hundreds of memory maps, of which Linux allows a process 65,530


class BoundedJit:
    """`jax.jit`, which forgets the programs for all but the latest `Function`s among its arguments."""

    def __init__(self, f: Callable[..., Any], static_argnums: Any = ()) -> None:
        self.f, self.static_argnums, self.plain = f, static_argnums, jax.jit(f, static_argnums=static_argnums)

    def __call__(self, *args: Any) -> Any:
        return self._jitted(args)(*args)

    def eval_shape(self, *args: Any) -> Any:
        return self._jitted(args).eval_shape(*args)

    def _jitted(self, args: Any) -> Any:
        functions = tuple(map(jax.tree.structure, filter(_is_function, jax.tree.leaves(args, _is_function))))
        return _own_copy(self.f, self.static_argnums, functions) if functions else self.plain


@functools.lru_cache(KEPT)
def _own_copy(f: Callable[..., Any], static_argnums: Any, functions: Any) -> Callable[..., Any]:
    return jax.jit(functools.wraps(f)(lambda *args: f(*args)), static_argnums=static_argnums)


def _is_function(node: Any) -> bool:
    return isinstance(node, Function)
