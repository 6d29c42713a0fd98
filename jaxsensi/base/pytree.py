"""The base class of every option and result, and a wrapper that makes any callable a pytree."""

from typing import Any, ClassVar, Self

import jax
import numpy as np

from jaxsensi.base import tracing


class PyTree:
    """An immutable pytree. Attributes named in `static` are part of its structure, and the rest are children.

    JAX rebuilds one without calling `__init__`, so a constructor is free to check and convert its arguments.
    """

    static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        fields = vars(self)
        names = tuple(sorted(name for name in fields if name not in self.static))
        children = [(jax.tree_util.GetAttrKey(name), _fresh(fields[name])) for name in names]
        return children, (names, tuple(fields[name] for name in self.static))

    @classmethod
    def _unflatten(cls, structure: Any, children: Any) -> Self:
        names, static = structure
        new = object.__new__(cls)
        vars(new).update(zip((*names, *cls.static), (*children, *static), strict=True))
        return new

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            raise AttributeError(f"{type(self).__name__} is immutable: build a new one to change {name}.")
        vars(self)[name] = value

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some attributes changed. They are not checked again."""
        new = object.__new__(type(self))
        vars(new).update(vars(self), **changes)
        return new

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"


def _fresh(child: Any) -> Any:
    """JAX 0.12 remembers how it converted a NumPy array, even once x64 is switched. A view bypasses that cache."""
    if type(child) in (list, tuple):
        return type(child)(map(_fresh, child))
    return child.view() if type(child) is np.ndarray else child


class Function(PyTree):
    """A callable whose arrays, if it is a pytree, can be traced and differentiated, while the rest stays static."""

    static = ("structure", "constants", "fingerprint", "reads_numpy", "saw_x64")

    def __init__(self, function: Any) -> None:
        leaves, self.structure = jax.tree.flatten(function)
        dynamic = [isinstance(leaf, jax.Array | np.ndarray | np.generic | float) for leaf in leaves]
        self.arrays = [leaf if traced else None for leaf, traced in zip(leaves, dynamic, strict=True)]
        self.constants = tuple(
            None if traced else _Constant(leaf) for leaf, traced in zip(leaves, dynamic, strict=True)
        )
        self.fingerprint: Any = None  # of what it computed when it was last looked at
        self.reads_numpy = self.saw_x64 = False  # whether it then read NumPy arrays, and whether x64 was on

    def as_of_now(self, *args: Any, wide: bool = False) -> "Function":
        """The function, marked with what it now computes on arguments like these. It raises if that cannot be traced.

        The mark is static. So a program is compiled anew once a variable that the function reads has changed.
        `wide` says that it will be run in float64, although x64 is off.
        """
        traced = (tracing.trace_in_float64 if wide else tracing.trace)(Function.__call__, self, *args)
        reads_numpy = any(isinstance(each, np.ndarray) for each in tracing.constants(traced))
        return self.replace(fingerprint=tracing.fingerprint(traced), reads_numpy=reads_numpy, saw_x64=_x64())

    @property
    def wrapped(self) -> Any:
        """The callable as it was given."""
        pairs = zip(self.arrays, self.constants, strict=True)
        return jax.tree.unflatten(self.structure, [array if c is None else c.value for array, c in pairs])

    def __call__(self, *args: Any) -> Any:
        if self.reads_numpy:
            return tracing.call_on_copies(self.wrapped, *args, widened=_x64() and not self.saw_x64)
        return self.wrapped(*args)

    def __repr__(self) -> str:
        return getattr(self.wrapped, "__name__", None) or repr(self.wrapped)


class Method(PyTree):
    """A bound method through which JAX still sees the parameters of its owner."""

    static = ("name",)

    def __init__(self, owner: Any, name: str) -> None:
        self.owner, self.name = owner, name

    def __call__(self, *args: Any) -> Any:
        return getattr(self.owner, self.name)(*args)


def _x64() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


class _Constant:
    """Compares by value where the object is hashable, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self.key: Any = (type(value), value)
        except TypeError:
            self.key = id(value)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and self.key == other.key


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is being traced by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_readable(*trees: Any) -> bool:
    """Whether this process can look at all the values: none is traced, or held in part by another process."""
    return not is_traced(trees) and all(getattr(leaf, "is_fully_addressable", True) for leaf in jax.tree.leaves(trees))
