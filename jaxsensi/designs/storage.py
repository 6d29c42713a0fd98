"""The file format of a design.

A file is an uncompressed NumPy `.npz` archive, which needs no pickle. Every version has these members:

- `a` and `b`: the base samples, both `(n, d)` and both float32 or both float64, with columns in the order of `names`.
- `header`: a string of shape `()` that holds a JSON object with these keys:
    - `format`: "jaxsensi.design".
    - `version`: the lowest one that can hold the design, so that older releases read what they can.
    - `names`: the d distinct names of the inputs.
    - `groups`: a list of `[name, [column, ...]]`, with columns counted from 0. It is empty in version 5, which is
      for plain runs. Their points are `a`, which `b` repeats.
    - `second_order`, `as_dict`: booleans.
    - `sampler`: "sobol" or "random". Version 2 adds "replicated", where row i is from scramble i mod 8.
    - `dependent`, `shapley`: booleans, from version 3, which is for designs where one of them is true.
    - `form`: from version 4, which is for inputs that are a pytree, or have a `Choice` or a fixed value. It has:
        - `structure`: null for one array, or a node `[kind, keys, children]`, where a null child is a leaf.
          The kinds are "dict", "list", "tuple", "namedtuple", "module" and "none".
        - `slots`: for each leaf in order, its `name` and its `shape`. One that varies has its first column as `start`,
          and if it is a `Choice` its `values`, among which the column holds positions. One that does not has a null
          `start`, its value as `fixed`, and a NumPy `dtype` if that is an array.

Version 3 adds three members, each only where the layout needs it:

- `redrawn`: for dependent inputs but not plain runs, the points `(n, runs - 2, d)` between A and B, in `a`'s dtype.
- `correlation`: for dependent inputs, the matrix `(d, d)` that they were drawn with.
- `positions`: for Shapley effects of over 4 groups, each row's permutation `(n, groups)`, as int32.

Version 6 is for a design that was drawn from a proposal. Its header has `weighted`, which is true, and a `form` if the
inputs need one. It adds two members:

- `log_weights`: `(n, runs, 3)`, in `a`'s dtype, with a further column for each group if `second_order`.
- `beyond`: `(n, 2)` booleans. `Design` describes both. `estimators/weighted.py` has the scouts' share and width.

The runs are not stored: `Layout` says how they follow from these. The archive's checksums reveal damage.
"""

import dataclasses
import json
import os
import pathlib
from typing import Any

import numpy as np

from jaxsensi.base.names import input_names
from jaxsensi.base.pytree import is_traced
from jaxsensi.base.warning import warn
from jaxsensi.base.writing import whole_file
from jaxsensi.designs import form as forms
from jaxsensi.designs.layout import Layout

FORMAT = "jaxsensi.design"
VERSION = 6  # the newest
_ADDED = {"dependent": 3, "shapley": 3, "weighted": 6}  # the version in which the header got each flag
_OTHER_FORMATS = {f".{end}" for end in "csv tsv txt json xlsx xls parquet feather h5 nc mat npy".split()}  # noqa: SIM905


def members(layout: Layout) -> list[str]:
    """The names of the arrays that a design has."""
    of_a_copula = ["redrawn"] * (not layout.plain) + ["correlation"]
    of_a_proposal = ["log_weights", "beyond"] * layout.weighted
    return ["a", "b"] + of_a_copula * layout.dependent + ["positions"] * layout.has_orders + of_a_proposal


def write(path: str | os.PathLike[str], layout: Layout, form: forms.Form | None, arrays: dict[str, Any]) -> None:
    """Write a design at exactly `path`. A reader finds the old file or the new one, never a part of one."""
    if is_traced(arrays, form):
        raise TypeError("A design cannot be saved under jit, vmap or grad. Return it, and save it outside.")
    arrays = {name: np.asarray(array) for name, array in arrays.items()}
    _check_samples(layout, **arrays)
    version = _version(layout, form is not None)
    fields = {name: value for name, value in dataclasses.asdict(layout).items() if _ADDED.get(name, 1) <= version}
    fields |= {} if form is None else {"form": forms.to_json(form)}
    header = json.dumps({"format": FORMAT, "version": version, **fields})
    if not pathlib.Path(os.path.realpath(path)).parent.is_dir():
        raise FileNotFoundError(f"path is {os.fspath(path)!r}, whose folder does not exist. Create the folder first.")
    if (suffix := pathlib.Path(path).suffix.lower()) in _OTHER_FORMATS:
        warn(
            f"Design.save writes an .npz archive, and {os.fspath(path)!r} will not be a {suffix} file. Name it "
            ".npz. For a table of the points, use pandas.DataFrame(design.x).to_csv(path)."
        )
    if form is not None and form.unstorable:
        warn(
            f"A file holds only numbers, text and arrays, so the fixed inputs {form.unstorable} will be None once it "
            "is loaded. Give them as arrays, or let the model refer to them itself."
        )
    with whole_file(path) as file:
        np.savez(file, header=header, **arrays)


def read(path: str | os.PathLike[str]) -> tuple[Layout, forms.Form | None, dict[str, Any]]:
    """Read the layout, the form, and the arrays in the dtype in which they were saved."""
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
                    layout = _layout(header)
                    arrays = {name: archive[name] for name in members(layout)}
                    _check_samples(layout, **arrays)
                    form = forms.from_json(header["form"], len(layout.names)) if "form" in header else None
                    return layout, form, arrays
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
    added = [flag for flag, version in _ADDED.items() if version <= header["version"]]
    flags = {flag: header[flag] for flag in ("second_order", "as_dict", *added)}
    if in_range and all(isinstance(flag, bool) for flag in flags.values()):
        layout = Layout(names, groups, sampler=header["sampler"], **flags)
        if header["version"] == _version(layout, "form" in header):
            return layout
    raise ValueError(f"Its header is not valid: {header}.")


def _version(layout: Layout, has_form: bool) -> int:
    if layout.plain:
        return 5
    if layout.weighted:
        return 6
    if has_form:
        return 4
    return 3 if layout.dependent or layout.shapley else 2 if layout.sampler == "replicated" else 1


def _check_samples(
    layout: Layout,
    a: Any,
    b: Any,
    redrawn: Any = None,
    correlation: Any = None,
    positions: Any = None,
    log_weights: Any = None,
    beyond: Any = None,
) -> None:
    d = len(layout.names)
    if a.shape[1:] != (d,) or not a.size or (a.shape, a.dtype) != (b.shape, b.dtype) or a.dtype.char not in "fd":
        raise ValueError(
            f"A file holds one design, with two float32 or two float64 samples of shape (n, {d}); "
            f"got {a.dtype} {a.shape} and {b.dtype} {b.shape}."
        )
    if redrawn is not None and (redrawn.shape, redrawn.dtype) != ((len(a), layout.runs - 2, d), a.dtype):
        raise ValueError(f"The redrawn points do not fit the layout; got {redrawn.dtype} {redrawn.shape}.")
    if correlation is not None and (correlation.shape != (d, d) or correlation.dtype.kind != "f"):
        raise ValueError(f"The correlation must be a matrix {(d, d)}; got {correlation.dtype} {correlation.shape}.")
    steps = np.broadcast_to(np.arange(len(layout.groups)), (len(a), len(layout.groups)))
    if positions is not None and not (positions.dtype == np.int32 and np.array_equal(np.sort(positions), steps)):
        raise ValueError("The positions are not one permutation of the groups for each row.")
    if not all(np.isfinite(points).all() for points in (a, b, redrawn) if points is not None):
        raise ValueError("The design holds NaN or infinity. Check the parameters of its inputs.")
    if log_weights is None:
        return
    shapes = (len(a), layout.runs, layout.partners), a.dtype, (len(a), 2), bool
    if (log_weights.shape, log_weights.dtype, beyond.shape, beyond.dtype) != shapes or not np.all(log_weights < np.inf):
        raise ValueError(f"The weights are NaN, or do not fit the layout; got {log_weights.dtype} {log_weights.shape}.")
