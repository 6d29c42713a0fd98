"""The file format of a design.

A file is an uncompressed NumPy `.npz` archive, which needs no pickle. It has three members:

- `a` and `b`: the base samples, both `(n, d)` and both float32 or both float64, with columns in the order of `names`.
- `header`: a string of shape `()` that holds a JSON object with these keys:
    - `format`: "jaxsensi.design".
    - `version`: the lowest one that can hold the design, so that older releases read what they can.
    - `names`: the d distinct names of the inputs.
    - `groups`: a list of `[name, [column, ...]]`, with columns counted from 0.
    - `second_order`, `as_dict`: booleans.
    - `sampler`: "sobol" or "random". Version 2 adds "replicated", where row i is from scramble i mod 8.

The runs are not stored: `Layout` says how they follow from `a` and `b`. The archive's checksums reveal damage.
"""

import contextlib
import dataclasses
import json
import os
import pathlib
import stat
import uuid
from typing import Any

import numpy as np

from jaxsensi.base.names import input_names
from jaxsensi.base.pytree import is_traced
from jaxsensi.base.warning import warn
from jaxsensi.designs.layout import Layout

FORMAT = "jaxsensi.design"
VERSION = 2  # the newest
_OTHER_FORMATS = {f".{end}" for end in "csv tsv txt json xlsx xls parquet feather h5 nc mat npy".split()}  # noqa: SIM905


def write(path: str | os.PathLike[str], a: Any, b: Any, layout: Layout) -> None:
    """Write a design at exactly `path`. A reader finds the old file or the new one, never a part of one."""
    if is_traced(a, b):
        raise TypeError("A design cannot be saved under jit, vmap or grad. Return it, and save it outside.")
    a, b = np.asarray(a), np.asarray(b)
    _check_samples(a, b, layout)
    header = json.dumps({"format": FORMAT, "version": _version(layout), **dataclasses.asdict(layout)})
    target = pathlib.Path(os.path.realpath(path))  # Write through a link, as open does.
    if not target.parent.is_dir():
        raise FileNotFoundError(f"path is {os.fspath(path)!r}, whose folder does not exist. Create the folder first.")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")  # Beside it: a rename is atomic only on one disk.
    if (suffix := pathlib.Path(path).suffix.lower()) in _OTHER_FORMATS:
        warn(
            f"Design.save writes an .npz archive, and {os.fspath(path)!r} will not be a {suffix} file. Name it "
            ".npz. For a table of the points, use pandas.DataFrame(design.x).to_csv(path)."
        )
    old = target.stat() if target.exists() else None
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, 0o600 if old else 0o666)) as file:
            if old:
                _copy_access(old, partial)
            np.savez(file, header=header, a=a, b=b)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def _copy_access(old: os.stat_result, path: pathlib.Path) -> None:
    """Give a new file the group and the permissions of the one that it replaces."""
    mode = stat.S_IMODE(old.st_mode)
    if path.stat().st_gid != old.st_gid:
        try:
            os.chown(path, -1, old.st_gid)
        except OSError:
            mode &= ~stat.S_IRWXG  # they were meant for another group
    with contextlib.suppress(OSError):  # some file systems have no permissions
        path.chmod(mode)


def read(path: str | os.PathLike[str]) -> tuple[np.ndarray, np.ndarray, Layout]:
    """Read the base samples, in the dtype in which they were saved, and the layout."""
    with open(path, "rb") as file:
        try:
            if file.read(2) != b"PK":
                raise ValueError("It is not an .npz archive.")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].item()) if "header" in archive else {}
                if header.get("format") != FORMAT:
                    raise ValueError("It has no design header.")
                if not header["version"] > VERSION:
                    if archive.zip.testzip():  # NumPy can stop short of a member's end, where its checksum is tested.
                        raise ValueError("A checksum does not match.")
                    a, b, layout = archive["a"], archive["b"], _layout(header)
                    _check_samples(a, b, layout)
                    return a, b, layout
        except MemoryError:
            raise
        except Exception as error:  # zipfile, NumPy and json have many kinds of error for bad bytes.
            raise ValueError(
                f"{os.fspath(path)!r} is damaged, or was not written by Design.save ({type(error).__name__}: {error}). "
                "Restore it from a copy, or draw the design again with the same inputs and key."
            ) from error
    raise ValueError(
        f"{os.fspath(path)!r} holds a design in format version {header['version']}, and this jaxsensi reads up to "
        f"version {VERSION}. Upgrade jaxsensi."
    )


def _layout(header: dict[str, Any]) -> Layout:
    names = input_names(header["names"], len(header["names"]))
    groups = tuple((name, tuple(columns)) for name, columns in header["groups"])
    input_names([name for name, _ in groups], len(groups))
    in_range = all(columns and all(type(j) is int and 0 <= j < len(names) for j in columns) for _, columns in groups)
    flags = all(isinstance(header[flag], bool) for flag in ("second_order", "as_dict"))
    if groups and in_range and flags:
        layout = Layout(names, groups, header["second_order"], header["sampler"], header["as_dict"])
        if header["version"] == _version(layout):
            return layout
    raise ValueError(f"Its header is not valid: {header}.")


def _version(layout: Layout) -> int:
    return 2 if layout.sampler == "replicated" else 1


def _check_samples(a: np.ndarray, b: np.ndarray, layout: Layout) -> None:
    d = len(layout.names)
    if a.shape[1:] != (d,) or not a.size or (a.shape, a.dtype) != (b.shape, b.dtype) or a.dtype.char not in "fd":
        raise ValueError(
            f"A file holds one design, with two float32 or two float64 samples of shape (n, {d}); "
            f"got {a.dtype} {a.shape} and {b.dtype} {b.shape}."
        )
    if not (np.isfinite(a).all() and np.isfinite(b).all()):
        raise ValueError("The design holds NaN or infinity. Check the parameters of its inputs.")
