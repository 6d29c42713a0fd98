"""How the rows of a table depend on each other: as the user says, or as the table shows."""

from typing import Any, NamedTuple

import numpy as np

from jaxsensi.base.pytree import is_readable
from jaxsensi.base.warning import some
from jaxsensi.checks import repeats
from jaxsensi.checks.base import Finding
from jaxsensi.checks.grids import SalibOrder, grid_cells, is_orthogonal_array, may_be_grid, salib_order
from jaxsensi.checks.repeats import joint_numbers
from jaxsensi.inference.status import Status
from jaxsensi.intake.table import Table

_TURN_OFF = "If the rows are independent, pass clusters=False."
_ROW_IDS = "clusters gives each row its own label, but the rows repeat their inputs. Leave it out to have them found"


class Structure(NamedTuple):
    labels: Table | None = None  # one column, with each row's cluster
    on_grid: bool = False  # whether the labels are the combinations of a grid
    finding: Finding = Finding()
    design: SalibOrder | None = None  # the design that the table is, if any


def row_structure(table: Table, clusters: Any, *, grids: bool, totals: bool, kept: Any = None) -> Structure:
    """Take a user's `clusters`. For None, look at a table that is not traced; with `grids`, for planned ones too.

    `kept` `(n,)` marks the rows whose output has not failed, if the others will be dropped.
    """
    if isinstance(clusters, bool | np.bool_) and not clusters:
        return Structure()
    given = None if clusters is None else _given(clusters, table.n)
    columns = host_columns(table)
    if columns is None:
        return Structure(given)
    if (design := salib_order(columns)) is not None:
        return _as_design(design, given, table.n)
    rows = repeats.sample_rows(table.n)
    sample = [column for block in table.blocks for column in np.ascontiguousarray(np.asarray(block)[rows].T)]
    planned = _planned(columns, sample, totals, kept) if grids else None
    if given is None:
        return planned or _repeated(table, columns, sample)
    # Clusters that are the combinations of a grid are no random sample of them.
    is_grid = planned is not None and planned.labels is not None and _same_partition(given, planned.labels)
    if planned and is_grid:
        return planned
    return (
        _untrusted(_ROW_IDS)
        if _all_different(given) and _repeated(table, columns, sample).finding.note
        else Structure(given)
    )


def _all_different(labels: Table) -> bool:
    return is_readable(labels) and len(np.unique(labels.blocks[0])) == labels.n


def _same_partition(a: Table, b: Table) -> bool:
    if not is_readable(a):
        return False
    levels = [repeats.level_numbers(np.asarray(each.blocks[0])[:, 0]) for each in (a, b)]
    return bool(joint_numbers(levels).max() == levels[0].max() == levels[1].max())


def host_columns(table: Table) -> list[np.ndarray] | None:
    """The columns of a table whose rows can be compared here: one with several columns, all of them in this process."""
    if len(table.names) < 2 or not is_readable(table):
        return None
    return [column for block in table.blocks for column in np.asarray(block).T]


def _as_design(design: SalibOrder, given: Table | None, n: int) -> Structure:
    note = f"The rows are a design in SALib's order, with {n // design.runs:,} sets of {design.runs} runs."
    if given is None:
        warning = f"{note} js.from_salib gives all of its indices at once. {_TURN_OFF}"
        return Structure(
            Table(np.arange(n) // design.runs, None, None), False, Finding(warning=warning, note=note), design=design
        )
    if is_readable(given):
        labels = np.asarray(given.blocks[0]).reshape(-1, design.runs)
        if (labels == labels[:, :1]).all() and len(np.unique(labels[:, 0])) == len(labels):
            return Structure(given, False, Finding(note=note), design=design)
    return _untrusted(_ROW_IDS) if _all_different(given) else Structure(given)


def _given(clusters: Any, n: int) -> Table:
    if isinstance(clusters, bool | np.bool_ | str) or np.shape(clusters) != (n,):
        got = repr(clusters) if np.ndim(clusters) == 0 else f"shape {np.shape(clusters)}"
        raise ValueError(
            f"clusters must hold one label per row, shape ({n},), or be None to look for clusters, or False; got {got}."
        )
    try:
        labels = Table({"clusters": clusters}, None, None)
    except TypeError as error:
        raise TypeError(str(error).replace("Column 'clusters' of x", "clusters")) from None
    if is_readable(labels):
        missing = np.flatnonzero(np.isnan(np.asarray(labels.blocks[0])))
        if missing.size:
            raise ValueError(
                f"clusters has no label in {missing.size} rows, the first being row {missing[0]}. Give each one."
            )
        if len(np.unique(labels.blocks[0])) < 4:
            raise ValueError(
                "An interval needs at least 4 clusters. Split a long chain or series into 20 or more blocks."
            )
    return labels


def _planned(columns: list[np.ndarray], sample: list[np.ndarray], totals: bool, kept: Any) -> Structure | None:
    n = len(columns[0])
    found = grid_cells(columns) if may_be_grid(sample, n) else None
    if found is not None and not any(np.isnan(column).any() for column in columns):
        cells, complete = found
        if complete and (kept is None or kept.all()):
            note = "The rows fill a grid, so this is the analysis of variance of its levels."
            if cells.max() + 1 == n:
                note += " It is exact, and counts any noise as an interaction of all inputs."
            return Structure(Table(cells, None, None), True, Finding(note=note))
        return _untrusted("The rows fill a grid but for some gaps", Table(cells, None, None))
    if is_orthogonal_array(columns):
        combinations = Table(joint_numbers([repeats.level_numbers(each) for each in columns]), None, None)
        what = "The rows form an orthogonal array, which mixes interactions into its main effects"
        return _untrusted(what, None if totals else combinations)
    return None


def _untrusted(found: str, cells: Table | None = None) -> Structure:
    return Structure(
        cells,
        cells is not None,
        Finding(Status.DEPENDENT, f"{found}. {Status.DEPENDENT.message} {_TURN_OFF}", f"{found}."),
    )


def _repeated(table: Table, columns: list[np.ndarray], sample: list[np.ndarray]) -> Structure:
    numeric = [j for j, categorical in enumerate(table.categorical) if not categorical]
    found = [numeric[j] for j in repeats.repeating_columns([repeats.coarsened(sample[j]) for j in numeric])]
    if not found:
        return Structure()
    repeating = [repeats.coarsened(columns[j]) for j in found]
    labels = repeats.link_rows(repeating)
    sizes, names = np.bincount(labels), some([table.names[j] for j in found])
    if table.n - len(sizes) < repeats.LEAST_SHARE * table.n:
        return Structure()
    if (blocks := repeats.chain_blocks(repeating, labels)) is not None:
        labels, note = (
            blocks,
            f"The rows repeat and drift like a Markov chain, so {blocks.max() + 1} blocks count as independent.",
        )
    elif len(sizes) < 8 or 2 * sizes.max() > table.n:
        return _untrusted(f"Most rows are linked to each other by repeated values of {names}")
    else:
        note = f"The rows repeat values of {names} in {len(sizes):,} clusters, which count as independent."
    return Structure(
        Table(labels, None, None),
        False,
        Finding(Status.OK, f"{note} You can give your own as clusters=. {_TURN_OFF}", note),
    )
