"""The file in which finished runs are kept.

It is text, and is only ever added to. A line is a JSON object, after its CRC-32 as 8 hexadecimal digits and a space. A
line whose checksum fails was torn, and is passed over. There are three kinds of object:

- The first line has `format`, "jaxsensi.checkpoint", `version`, 1, and `design`: its `names`, `groups`, `sampler`, the
  flags `second_order`, `dependent`, `shapley` and `stochastic`, and `form`, a SHA-256 of the fixed inputs and choices.
  It may also have `keys`, a SHA-256 of each random key among the fixed inputs.
- An object with `outputs` describes the runs on the lines below it. It has `structure`, as in `designs/storage.py`,
  the leaves' `names`, and for each leaf its `axes`, as lists of name, size, labels and the labels' NumPy dtype.
- An object with `runs` has their numbers, counted from 0 in the order of `design.x`, their points `x`, and a list `y`
  with the outputs of each leaf. Each array is `[dtype, shape, bytes in base 64]`, in C order. If a run occurs twice,
  the later line counts.
"""

import base64
import dataclasses
import hashlib
import json
import os
import pathlib
import re
import time
import types
import zlib
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsensi.base import trees
from jaxsensi.base.axes import Axis
from jaxsensi.base.tracing import is_key
from jaxsensi.designs import form as forms
from jaxsensi.designs.layout import Layout
from jaxsensi.intake.output_trees import Outputs, joined

FORMAT, VERSION = "jaxsensi.checkpoint", 1
NAME_IN_A_FOLDER = "runs.checkpoint"
ELSEWHERE = "Give checkpoint= another path, or delete the file to start again."


class Finished(NamedTuple):
    numbers: np.ndarray  # (runs,)
    points: np.ndarray  # (runs, d)
    outputs: Outputs


class Checkpoint:
    """`stored` holds the runs that the file had when it was opened, in ascending order, or None."""

    def __init__(self, path: Any, layout: Layout, form: forms.Form | None, stochastic: bool) -> None:
        self.path = _file(path)
        if not self.path.parent.is_dir():
            raise FileNotFoundError(
                f"checkpoint is {str(path)!r}, whose folder does not exist. Create the folder first."
            )
        header = {"format": FORMAT, "version": VERSION, "design": _describe(layout, form, stochastic)}
        data = self.path.read_bytes() if self.path.exists() else b""
        self.described: Any = None  # the last `outputs` that was written
        self.synced = time.monotonic()
        if _line(header).startswith(data):  # it is new, or was cut short before its first run
            self.stored = None
            self._append(_line(header)[len(data) :])
            return
        first, *records = map(_parse, data.splitlines())
        self._check_header(first, header["design"])
        self.stored = _gather([record for record in records if record is not None])

    def _check_header(self, header: Any, design: Any) -> None:
        name = repr(str(self.path))
        if header is None or header.get("format") != FORMAT:
            raise ValueError(f"{name} is not a checkpoint, or its first line is damaged. {ELSEWHERE}")
        if header["version"] > VERSION:
            raise ValueError(
                f"{name} is a checkpoint of version {header['version']}, which is too new. Upgrade jaxsensi."
            )
        stored = {"keys": design["keys"]} | header["design"]
        for field in (field for field in design if stored.get(field) != design[field]):
            if field in ("form", "keys"):
                self.refuse("its fixed inputs or choices differ")
            self.refuse(f"it has {field}={stored.get(field)!r}, not {design[field]!r}")

    def refuse(self, reason: str) -> None:
        raise ValueError(f"The checkpoint {str(self.path)!r} is of another design: {reason}. {ELSEWHERE}")

    def add(self, runs: Finished) -> None:
        outputs = runs.outputs
        description = outputs.structure, outputs.names, outputs.axes
        record = {"runs": runs.numbers.tolist(), "x": _packed(runs.points), "y": list(map(_packed, outputs.parts))}
        lines = _line(record)
        if description != self.described:
            about = {"structure": trees.to_json(outputs.structure), "names": outputs.names, "axes": outputs.axes}
            lines = b"\n" + _line({"outputs": about}) + lines  # the file may end in a torn line
        self._append(lines)
        self.described = description

    def _append(self, lines: bytes) -> None:
        """Written lines outlive the process. Once a second they are also made to outlive the machine."""
        with open(self.path, "ab") as file:
            file.write(lines)
            if time.monotonic() > self.synced + 1:
                file.flush()
                os.fsync(file.fileno())
                self.synced = time.monotonic()


def sampler_of(path: Any) -> str | None:
    """The sampler of the runs in a checkpoint, if there is one."""
    if path is None or not _file(path).exists():
        return None
    with open(_file(path), "rb") as file:
        header = _parse(file.readline().rstrip())
    return header and header.get("design", {}).get("sampler")


def _file(path: Any) -> pathlib.Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a file, such as 'runs.checkpoint'; got {path!r}.")
    return pathlib.Path(path, NAME_IN_A_FOLDER) if os.path.isdir(path) else pathlib.Path(path)


def _describe(layout: Layout, form: forms.Form | None, stochastic: bool) -> Any:
    """What makes two designs the same, besides their points. The number of rows does not."""
    fields = {
        name: getattr(layout, name) for name in ("names", "groups", "sampler", "second_order", "dependent", "shapley")
    }
    digest = form and hashlib.sha256((json.dumps(forms.to_json(form)["slots"]) + _objects(form)).encode()).hexdigest()
    keys = [_text(value) for value in form.fixed.wrapped if is_key(value)] if form else []
    return json.loads(json.dumps(fields | {"stochastic": stochastic, "form": digest, "keys": keys}))


def _objects(form: forms.Form) -> str:
    """A text for what a form holds besides plain values: other fixed objects, and the settings of its modules."""
    plain = int | float | str | np.ndarray | np.generic | jax.Array
    texts = [_text(value) for value in form.fixed.wrapped if not isinstance(value, plain)]
    return re.sub(r" at 0x[0-9a-fA-F]+", "", "".join(texts + trees.module_settings(form.structure)))


def _text(value: Any, depth: int = 4) -> str:
    """It is the same in every process. Like the model, a function counts only by its name."""
    if hasattr(type(value), "__array__"):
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


def _line(record: Any) -> bytes:
    text = json.dumps(record, separators=(",", ":")).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)


def _parse(line: bytes) -> Any:
    checksum, _, text = line.partition(b" ")
    return json.loads(text) if text.startswith(b"{") and checksum == b"%08x" % zlib.crc32(text) else None


def _packed(values: Any) -> list[Any]:
    array = np.asarray(values)
    array = array if array.dtype.kind in "iuf" else array.astype(np.float32)
    return [array.dtype.str, array.shape, base64.b64encode(array.tobytes()).decode()]


def _unpacked(dtype: str, shape: list[int], text: str) -> np.ndarray:
    return np.frombuffer(base64.b64decode(text), dtype).reshape(shape)


def _gather(records: list[Any]) -> Finished | None:
    pieces, empty = [], None
    for record in records:
        if about := record.get("outputs"):
            axes = (
                tuple(Axis(name, size, labels and tuple(labels), dtype) for name, size, labels, dtype in each)
                for each in about["axes"]
            )
            empty = Outputs([], trees.from_json(about["structure"]), tuple(about["names"]), tuple(axes))
        elif empty is not None and len(record["y"]) == len(empty.names):
            outputs = empty.replace(parts=[_unpacked(*part) for part in record["y"]])
            pieces.append(Finished(np.array(record["runs"]), _unpacked(*record["x"]), outputs))
    if not pieces:
        return None
    pieces.reverse()  # so that the first of a number is the latest
    ends = np.cumsum([len(piece.numbers) for piece in pieces])
    counted = np.unique(np.concatenate([piece.numbers for piece in pieces]), return_index=True)[1]
    pieces = [pieces[j] for j in np.unique(np.searchsorted(ends, counted, "right"))]  # the others may have any shape
    numbers, points, outputs = zip(*pieces, strict=True)
    distinct, latest = np.unique(np.concatenate(numbers), return_index=True)
    return Finished(distinct, np.concatenate(points)[latest], joined(outputs).pick(latest))
