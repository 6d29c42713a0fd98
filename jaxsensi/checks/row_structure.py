"""How the rows of a table depend on each other: as the user says, or as the table shows."""

from typing import Any, NamedTuple

import numpy as np

from jaxsensi.base.pytree import is_readable
from jaxsensi.base.warning import some
from jaxsensi.checks import repeats
from jaxsensi.checks.base import Finding
from jaxsensi.checks.excerpts import chosen_inputs, sample_rows
from jaxsensi.checks.grids import SalibOrder, grid_cells, is_orthogonal_array, may_be_grid, salib_order
from jaxsensi.checks.neighbours import Pattern, pattern_of
from jaxsensi.checks.repeats import joint_numbers, level_numbers
from jaxsensi.inference.status import Status
from jaxsensi.intake.table import Table

QUASI_RANDOM = "quasi-random"  # as `clusters`
_OWN = "You can give your own as clusters=, or form none with clusters=False."
_NOT_EXPLAINED = " The clusters that were given do not explain that."
_IGNORED = " No clusters were formed, as asked, and independent rows do not explain that."
_NOT_EVEN = (
    "The rows are not clearly more even than random ones, and the fit for quasi-random rows understates its error on "
    f"those. Leave out clusters={QUASI_RANDOM!r}."
)


class Structure(NamedTuple):
    labels: Table | None = None  # one column, with each row's cluster
    on_grid: bool = False  # whether the labels are the combinations of a grid
    findings: tuple[Finding, ...] = ()
    design: SalibOrder | None = None  # the design that the table is, if any
    even: bool = False  # whether the rows, or else the clusters, are quasi-random


def row_structure(
    table: Table, clusters: Any, *, default: bool = True, totals: bool = False, kept: Any = None
) -> Structure:
    """Take a user's `clusters`, or for None look for some, and then check that they explain all that the rows show.

    `default` says that the library may choose the smoother, as a grid and quasi-random rows need. `kept` `(n,)` marks
    the rows whose output has not failed, if the others will be dropped.
    """
    even = isinstance(clusters, str) and clusters == QUASI_RANDOM
    independent = isinstance(clusters, bool | np.bool_) and not clusters
    given = None if clusters is None or independent or even else _given(clusters, table.n)
    columns = None if independent else host_columns(table)
    planned = None if columns is None else _planned(columns, given, default, totals, kept)
    if planned is not None or min(len(table.names), table.n) < 2:
        return planned or Structure(given)
    found, pattern = Structure(given), pattern_of(table, given)
    if columns is not None and given is None and (pattern.repeats.any() or (pattern.alike.any() and not pattern.even)):
        found = _repeated(table, columns, pattern)
        pattern = pattern if found.labels is None else pattern_of(table, found.labels)
    # Quasi-random neighbours are alike in some inputs and unlike in others, but they never repeat.
    uneven = pattern.repeats.any() | pattern.one_at_a_time
    if default and (even or (columns is not None and is_readable(pattern) and pattern.even and not uneven)):
        findings = (
            Finding(note="The rows are taken as quasi-random."),
            _dependent_inputs(table, pattern.correlated) if is_readable(pattern) else Finding(),
            Finding(Status.DEPENDENT, where=uneven | (pattern.found & ~pattern.even)),
            Finding(Status.BIASED, _NOT_EVEN, where=~pattern.even),
        )
        return found._replace(findings=found.findings + findings, even=True)
    if not is_readable(pattern):
        return found._replace(findings=(Finding(Status.DEPENDENT, where=pattern.found),))
    finding = (
        _unexplained(table, pattern, _IGNORED if independent else _NOT_EXPLAINED * (given is not None))
        if pattern.found
        else _dependent_inputs(table, pattern.predicts)
    )
    return found._replace(findings=(finding,) if pattern.found else (*found.findings, finding))


def _unexplained(table: Table, pattern: Pattern, told: str) -> Finding:
    """For a pattern that no clusters explain. `told` says what became of the user's `clusters`."""
    if pattern.one_at_a_time:
        cause = "The rows differ in one input only, as in sweeps or in Morris's trajectories."
    elif pattern.even and not pattern.repeats.any():
        cause = "The rows are spread more evenly than random ones, which needs the default smoother and clusters."
    elif len(pairs := np.argwhere(pattern.repeats | pattern.alike | pattern.unlike)):
        j, k = chosen_inputs(len(table.names))[pairs[0]]
        cause = f"Rows that are neighbours in {table.names[j]} predict each other's {table.names[k]}, "
        cause += "as repeated runs, curves, crossed sets and slow time series do."
    else:
        cause = "Successive rows are alike, as in a time series or a chain, whose clusters are long blocks of rows."
    cause += told
    return Finding(Status.DEPENDENT, f"{cause} {Status.DEPENDENT.message}", cause)


def _dependent_inputs(table: Table, predicts: np.ndarray) -> Finding:
    """Name the sets of inputs that predict each other. That is no fault."""
    linked = predicts | predicts.T | np.eye(len(predicts), dtype=bool)
    linked, names = np.linalg.matrix_power(linked, len(linked)), np.array(table.names)[chosen_inputs(len(table.names))]
    sets = dict.fromkeys(", ".join(names[each]) for each in linked if each.sum() > 1)
    note = f"These inputs predict each other: {'; '.join(sets)}. A first-order index includes the others' effects."
    note += " A total or an importance leaves out what they share."
    return Finding(note=note * bool(sets))


def _same_partition(a: Table, b: Table) -> bool:
    if not is_readable(a):
        return False
    levels = [level_numbers(np.asarray(each.blocks[0])[:, 0]) for each in (a, b)]
    return bool(joint_numbers(levels).max() == levels[0].max() == levels[1].max())


def host_columns(table: Table) -> list[np.ndarray] | None:
    """The columns of a table whose rows can be compared here: one with several columns, all of them in this process."""
    if len(table.names) < 2 or not is_readable(table):
        return None
    return [column for block in table.blocks for column in np.asarray(block).T]


def _planned(
    columns: list[np.ndarray], given: Table | None, default: bool, totals: bool, kept: Any
) -> Structure | None:
    """A design or a grid, which has an estimator of its own, unless the user's clusters are other than its own."""
    design = salib_order(columns)
    found = _as_design(design, columns) if design else _as_grid(columns, totals, kept) if default else None
    if found is None or given is None:
        return found
    if found.labels is None or not _same_partition(given, found.labels):
        return None
    return found._replace(findings=tuple(each if each.status else each._replace(warning="") for each in found.findings))


def _as_design(design: SalibOrder, columns: list[np.ndarray]) -> Structure:
    """Each row of the design is a cluster. If the design was run several times, so are all the copies of a row."""
    rows = joint_numbers(
        [level_numbers(column[start :: design.runs]) for column in columns for start in (0, design.runs - 1)]
    )
    distinct, count = rows.max() + 1, len(rows)
    # Discrete inputs repeat a row by chance, but not together with the row after it.
    repeated = (
        distinct < count
        and joint_numbers([rows[:-1], rows[1:]]).max() < min(2 * distinct, 0.6 * count)
        and distinct >= 16
    )
    sets = distinct if repeated else count
    note = f"The rows are a design in SALib's order, with {sets:,} sets of {design.runs} runs."
    if repeated:
        note += " It was repeated, and the copies of a set count as one cluster."
        return Structure(Table(rows.repeat(design.runs), None, None), False, (Finding(warning=note, note=note),))
    finding = Finding(warning=f"{note} js.from_salib gives all of its indices at once.", note=note)
    return Structure(Table(np.arange(count).repeat(design.runs), None, None), False, (finding,), design)


def _given(clusters: Any, n: int) -> Table:
    if isinstance(clusters, bool | np.bool_ | str) or np.shape(clusters) != (n,):
        got = repr(clusters) if np.ndim(clusters) == 0 else f"shape {np.shape(clusters)}"
        raise ValueError(
            f"clusters must hold one label per row, shape ({n},), or be None to look for clusters, False or "
            f"{QUASI_RANDOM!r}; got {got}."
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


def _as_grid(columns: list[np.ndarray], totals: bool, kept: Any) -> Structure | None:
    n, rows = len(columns[0]), sample_rows(len(columns[0]))
    found = grid_cells(columns) if may_be_grid((column[rows] for column in columns), n) else None
    if found is not None and not any(np.isnan(column).any() for column in columns):
        cells, complete = found
        if complete and (kept is None or kept.all()):
            note = "The rows fill a grid, so this is the analysis of variance of its levels."
            return Structure(Table(cells, None, None), True, (Finding(note=note),))
        return _untrusted("The rows fill a grid but for some gaps", Table(cells, None, None))
    if is_orthogonal_array(columns):
        combinations = Table(joint_numbers([level_numbers(each) for each in columns]), None, None)
        what = "The rows form an orthogonal array, which mixes interactions into its main effects"
        return _untrusted(what, None if totals else combinations)
    return None


def _untrusted(found: str, cells: Table | None = None) -> Structure:
    return Structure(
        cells, cells is not None, (Finding(Status.DEPENDENT, f"{found}. {Status.DEPENDENT.message}", f"{found}."),)
    )


def _repeated(table: Table, columns: list[np.ndarray], pattern: Pattern) -> Structure:
    """Link the rows that agree in the columns whose neighbours are alike."""
    alike = pattern.repeats | pattern.alike
    found = [j for j in chosen_inputs(len(columns))[alike.any(0) | alike.any(1)] if not table.categorical[j]]
    repeating = [repeats.coarsened(columns[j]) for j in found]
    labels = repeats.link_rows(repeating)
    sizes, names = np.bincount(labels), some([table.names[j] for j in found])
    if len(sizes) > 0.99 * table.n:
        return Structure()
    if (blocks := repeats.chain_blocks(repeating, labels)) is not None:
        labels, note = (
            blocks,
            f"The rows repeat and drift like a Markov chain, so {blocks.max() + 1} blocks count as independent.",
        )
    elif len(sizes) < 8 or 2 * sizes.max() > table.n:
        return Structure()
    else:
        note = f"The rows repeat values of {names} in {len(sizes):,} clusters, which count as independent."
    return Structure(Table(labels, None, None), False, (Finding(Status.OK, f"{note} {_OWN}", note),))
