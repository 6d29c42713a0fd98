"""Digests of a model's fixed inputs, by which a checkpoint sees that one has changed.

An object is taken apart as `pickle` would take it, but nothing is pickled, and so nothing is ever unpickled. Arrays,
tables and sparse matrices count by their values, which unlike their insides stay the same when a library is upgraded.
"""

import copyreg
import dataclasses
import hashlib
import json
import os
import re
import sys
import types
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxsensi.base import trees
from jaxsensi.base.tracing import is_key
from jaxsensi.designs import form as forms
from jaxsensi.intake.labels import column_names

PARTIAL = "?"  # ends the digest of an object that has a part which cannot be read, such as an open file
_SINGLE = (type(None), bool, int, float, complex, str, bytes)
_ARRAYS = (np.ndarray, np.generic, jax.Array)


def of_form(form: forms.Form | None) -> dict[str, str]:
    """The digest of each fixed input, of each `Choice`'s values and of each module's settings, by name."""
    if form is None:
        return {}
    fixed = iter(form.fixed.wrapped)
    values = {slot.name: next(fixed) if slot.start is None else slot.values for slot in form.slots}
    values |= {f"{path or 'inputs'} (settings)": settings for path, settings in trees.module_settings(form.structure)}
    return {name: digest(value) for name, value in values.items() if value is not None}


def digest(value: Any) -> str:
    """A SHA-256 of all that an object holds, which is the same in every process."""
    seen: dict[int, tuple[Any, bytes]] = {}  # it keeps each object alive, so that no other gets its id
    unread = []

    def visit(value: Any) -> bytes:
        if type(value) in _SINGLE:
            return hashlib.sha256(value if type(value) is bytes else ascii(value).encode()).digest()
        if id(value) not in seen:
            seen[id(value)] = value, b"a cycle"
            try:
                kind, parts = _taken_apart(value)
                digests = list(map(visit, parts))
            except Exception:  # an object refuses to be copied in any way that it likes
                kind, digests = "unread", []
                unread.append(value)
            whole = b"".join(sorted(digests) if kind == "unordered" else digests)
            seen[id(value)] = value, hashlib.sha256(kind.encode() + whole).digest()
        return seen[id(value)][1]

    return visit(value).hex() + PARTIAL * bool(unread)


def _taken_apart(value: Any) -> tuple[str, Any]:
    """The kind of an object, and the objects that decide its value."""
    kind = type(value)
    if kind in (list, tuple):
        return "sequence", value
    if kind in (dict, types.MappingProxyType, set, frozenset):
        return "unordered", value.items() if isinstance(value, Mapping) else value
    if isinstance(value, os.PathLike):
        return "path", [os.fspath(value)]
    if isinstance(value, type | types.ModuleType) or _is_importable(value):  # code counts by its name
        return "code", [value.__name__]
    if kind is types.FunctionType:
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return "function", [value.__code__, value.__defaults__, value.__kwdefaults__, cells]
    if kind is types.CodeType:  # its instructions differ between versions of Python
        return "code", [value.co_name, value.co_names, value.co_consts]
    if isinstance(value, jax.tree_util.PyTreeDef):
        return "structure", [value.node_data(), value.children()]
    if hasattr(kind, "tocoo"):
        matrix = value.tocoo(copy=True)
        matrix.sum_duplicates()
        return "sparse", [matrix.shape, np.array(matrix.coords, np.int64), matrix.data]
    if hasattr(kind, "__array__"):
        return "data", _contents(value)
    reduced = copyreg.dispatch_table[kind](value) if kind in copyreg.dispatch_table else value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return "code", [reduced]
    return "object", [*reduced[:3], *(list(items or ()) for items in reduced[3:5])]


def _is_importable(value: Any) -> bool:
    if not callable(value):
        return False
    module = sys.modules.get(getattr(value, "__module__", ""))
    return getattr(module, str(getattr(value, "__name__", "")), None) is value


def _contents(data: Any) -> list[Any]:
    """The values and the labels of an array or a table."""
    kind = type(data)
    if hasattr(kind, "dims") and hasattr(kind, "to_dict"):  # xarray
        return [data.to_dict(data="array")]
    if hasattr(kind, "iloc") and data.ndim == 2:
        return [data.attrs, data.columns, data.index, [column.array for _, column in data.items()]]
    if hasattr(kind, "iloc"):
        return [data.attrs, data.name, data.index, data.array]
    if kind.__module__.startswith("pandas"):  # an index or a column
        return [list(getattr(data, "names", ())), getattr(data, "categories", None), np.asarray(data)]
    if isinstance(data, np.ma.MaskedArray):
        return [np.ma.getmaskarray(data), data.compressed()]
    if names := column_names(data):
        return [(name, np.asarray(data[name])) for name in names]
    array = np.asarray(jax.random.key_data(data) if is_key(data) else data)
    is_plain = isinstance(data, jax.Array) or kind.__module__.startswith(("numpy", "polars"))
    values = array.ravel().tolist() if array.dtype.kind in "OT" else array.tobytes()
    return [array.dtype.name, array.shape, values, None if is_plain else getattr(data, "__dict__", None)]


def of_version_1(form: forms.Form | None) -> tuple[dict[str, Any], list[str]]:
    """The fields `form` and `keys` of a checkpoint of version 1, and the inputs of which they miss some changes."""
    if form is None:
        return {"form": None, "keys": []}, []
    fixed = dict(zip((slot.name for slot in form.slots if slot.start is None), form.fixed.wrapped, strict=True))
    objects = {name: value for name, value in fixed.items() if not isinstance(value, (int, float, str, *_ARRAYS))}
    texts = [*map(_text, objects.values()), *(str(each) for _, each in trees.module_settings(form.structure))]
    text = json.dumps(forms.to_json(form)["slots"]) + re.sub(r" at 0x[0-9a-fA-F]+", "", "".join(texts))
    keys = [_text(value) for value in fixed.values() if is_key(value)]
    unsure = [name for name, value in objects.items() if not (isinstance(value, os.PathLike) or _is_importable(value))]
    return {"form": hashlib.sha256(text.encode()).hexdigest(), "keys": keys}, unsure


def _text(value: Any, depth: int = 4) -> str:
    if hasattr(type(value), "__array__") and not isinstance(value, Mapping):
        array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
        return hashlib.sha256(repr(array.tolist()).encode() if array.dtype == object else array.tobytes()).hexdigest()
    if isinstance(value, set | frozenset):
        return str(sorted(map(repr, value)))
    if dataclasses.is_dataclass(value) or isinstance(value, types.SimpleNamespace):
        value = getattr(value, "__dict__", value)
    elif type(value).__repr__ is object.__repr__:
        value = {name: each for name, each in getattr(value, "__dict__", {}).items() if not name.startswith("_")}
    if depth and isinstance(value, dict | list | tuple):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return str([(str(key), _text(each, depth - 1)) for key, each in items])
    return getattr(value, "__qualname__", None) or repr(value)
