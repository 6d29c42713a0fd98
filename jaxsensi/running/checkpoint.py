"""The file in which finished runs are kept.

It is text, and is only ever added to. A line is a JSON object, after its CRC-32 as 8 hexadecimal digits and a space. A
line whose checksum fails was torn, and is passed over. There are four kinds of object:

- The first line has `format`, "jaxsensi.checkpoint", `version`, 2, and `design`: its `names`, `groups`, `sampler`, and
  the flags `second_order`, `dependent`, `shapley` and `stochastic`. It also has `fixed`, which maps the names of the
  fixed inputs and choices to their digests, as in `running/digests.py`. Version 1 has no `fixed`. Its `design` has
  `form`, one SHA-256 of them all, and may have `keys`, a SHA-256 of each random key among them.
- A later object with `fixed` has the digests as a study left them, if its model changed an input. Those are valid too.
- An object with `outputs` describes the runs on the lines below it. It has `structure`, as in `designs/storage.py`,
  the leaves' `names`, and for each leaf its `axes`, as lists of name, size, labels and the labels' NumPy dtype.
- An object with `runs` has their numbers, counted from 0 in the order of `design.x`, their points `x`, and a list `y`
  with the outputs of each leaf. Each array is `[dtype, shape, bytes in base 64]`, in C order. If a run occurs twice,
  the later line counts. The runs of a search for a proposal come first, and the design's numbers follow theirs.
"""

import base64
import contextlib
import json
import os
import pathlib
import sys
import time
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxsensi.base import trees
from jaxsensi.base.axes import Axis
from jaxsensi.base.warning import warn
from jaxsensi.designs.form import Form
from jaxsensi.designs.layout import Layout
from jaxsensi.intake.output_trees import Outputs, joined
from jaxsensi.running import digests

FORMAT, VERSION = "jaxsensi.checkpoint", 2
NAME_IN_A_FOLDER = "runs.checkpoint"
ELSEWHERE = "Give checkpoint= another path, or delete the file to start again."
_LAYOUT = ("names", "groups", "sampler", "second_order", "dependent", "shapley")  # the number of rows may change


class Finished(NamedTuple):
    numbers: np.ndarray  # (runs,)
    points: np.ndarray  # (runs, d)
    outputs: Outputs


class Checkpoint:
    """Make it before the model is first called, which may change the working folder or a fixed input."""

    def __init__(self, path: Any, layout: Layout, form: Form | None, stochastic: bool) -> None:
        self.folder = None if _file(path).is_absolute() else os.getcwd()
        self.path, self.form, self.fixed = _file(path).absolute(), form, digests.of_form(form)
        if not self.path.parent.is_dir():
            raise FileNotFoundError(
                f"checkpoint is {str(path)!r}, whose folder does not exist. Create the folder first."
            )
        self.design = json.loads(json.dumps({name: getattr(layout, name) for name in _LAYOUT}))
        self.design["stochastic"] = stochastic
        self.version, self.in_use = VERSION, False
        self.described: Any = None  # the last `outputs` that was written
        self.synced = time.monotonic()

    @contextlib.contextmanager
    def opened(self) -> Iterator[Finished | None]:
        """Hold the file for one study. It gives the runs that the file has, in ascending order."""
        with _locked(self.path) as self.in_use:
            try:
                yield self._read()
            finally:
                if self.folder is not None:  # so that the same call finds the same file
                    os.chdir(self.folder)
                if self.described and self.version > 1 and (now := digests.of_form(self.form)) != self.fixed:
                    self._append(b"\n" + _line({"fixed": now}))

    def check_free(self) -> None:
        """Many studies may read a file, and only one may add to it."""
        if self.in_use:
            raise ValueError(
                f"The checkpoint {str(self.path)!r} is in use by another study. Wait for that one to end, or give "
                "checkpoint= another path."
            )

    def _read(self) -> Finished | None:
        header = _line({"format": FORMAT, "version": VERSION, "design": self.design, "fixed": self.fixed})
        data = self.path.read_bytes()
        if header.startswith(data):  # it is new, or was cut short before its first run
            self.check_free()
            self._append(header[len(data) :])
            return None
        lines = data.splitlines()
        records = list(map(_parse, lines))
        self._check_header(records[0])
        unsure = self._compare_fixed(records)
        stored, unreadable = _gather(lines, records)
        if unreadable:
            warn(
                f"The line of {str(self.path)!r} that describes the outputs is damaged, so {unreadable:,} finished "
                "runs cannot be read, and will be run again. To keep them, stop and restore the file from a copy."
            )
        if unsure and stored is not None:
            warn(
                f"The fixed inputs {unsure} cannot be compared in full with those that {str(self.path)!r} was made "
                "with, and its runs are reused. If one of them has changed, give checkpoint= another path."
            )
        return stored

    def _check_header(self, header: Any) -> None:
        name = repr(str(self.path))
        if header is None or header.get("format") != FORMAT:
            raise ValueError(f"{name} is not a checkpoint, or its first line is damaged. {ELSEWHERE}")
        self.version, stored = header["version"], header["design"]
        if self.version > VERSION:
            raise ValueError(f"{name} is a checkpoint of version {self.version}, which is too new. Upgrade jaxsensi.")
        for field, value in self.design.items():
            if stored.get(field) != value:
                self.refuse(f"it has {field}={stored.get(field)!r}, not {value!r}")

    def _compare_fixed(self, records: list[Any]) -> list[str]:
        """Refuse other fixed inputs. It returns the names of those whose changes may not show."""
        if self.version == 1:
            fields, unsure = digests.of_version_1(self.form)
            if any(records[0]["design"].get(field, value) != value for field, value in fields.items()):
                self.refuse("its fixed inputs or choices differ")
            return unsure
        valid = [record["fixed"] for record in records if record and "fixed" in record]
        names = valid[0] | self.fixed
        if changed := [name for name in names if all(each.get(name) != self.fixed.get(name) for each in valid)]:
            self.refuse(f"its fixed inputs or choices differ, in {changed}")
        return [name for name, digest in self.fixed.items() if digest.endswith(digests.PARTIAL)]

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


@contextlib.contextmanager
def _locked(path: pathlib.Path) -> Iterator[bool]:
    """Create the file if need be, and lock it. It gives whether another has the lock, which ends with its process."""
    with open(path, "rb" if path.exists() and not os.access(path, os.W_OK) else "ab", buffering=0) as file:
        in_use = False
        if sys.platform != "win32":
            import fcntl

            os.register_at_fork(after_in_child=file.close)  # or a forked worker would keep the lock once we have died
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:  # any other error is from a file system without locks
                in_use = isinstance(error, BlockingIOError)
        yield in_use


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


def _gather(lines: list[bytes], records: list[Any]) -> tuple[Finished | None, int]:
    """The runs in a file, and how many others it has that no sound line describes."""
    pieces, empty, unreadable = [], None, set()
    for line, record in zip(lines, records, strict=True):
        if record is None:
            if b'{"outputs":' in line or b'"structure":' in line:  # an earlier description need not fit the runs below
                empty = None
        elif about := record.get("outputs"):
            axes = (
                tuple(Axis(name, size, labels and tuple(labels), dtype) for name, size, labels, dtype in each)
                for each in about["axes"]
            )
            empty = Outputs([], trees.from_json(about["structure"]), tuple(about["names"]), tuple(axes))
        elif "runs" in record and empty is not None and len(record["y"]) == len(empty.names):
            outputs = empty.replace(parts=[_unpacked(*part) for part in record["y"]])
            pieces.append(Finished(np.array(record["runs"]), _unpacked(*record["x"]), outputs))
        else:
            unreadable.update(record.get("runs", ()))
    return _latest(pieces) if pieces else None, len(unreadable.difference(*(piece.numbers for piece in pieces)))


def _latest(pieces: list[Finished]) -> Finished:
    pieces.reverse()  # so that the first of a number is the latest
    ends = np.cumsum([len(piece.numbers) for piece in pieces])
    counted = np.unique(np.concatenate([piece.numbers for piece in pieces]), return_index=True)[1]
    pieces = [pieces[j] for j in np.unique(np.searchsorted(ends, counted, "right"))]  # the others may have any shape
    numbers, points, outputs = zip(*pieces, strict=True)
    distinct, latest = np.unique(np.concatenate(numbers), return_index=True)
    return Finished(distinct, np.concatenate(points)[latest], joined(outputs).pick(latest))
