"""From a frame of cells to the inputs and the output, as numbers and labels."""

import difflib
import re
from argparse import Namespace
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np

from jaxsensi.base.extras import require
from jaxsensi.base.warning import warn
from jaxsensi.cli import codes, times
from jaxsensi.cli.cells import MARKS, MISSING, MISSING_NUMBER, NUMBER, TOO_LONG, clean, decimal_of, is_number, key

# Names such as "run", "Case no.", "jobID" and "[run number]". After another word, as in "max_iter", fewer words count.
_COUNTER = (
    r"(?i:((.*[\W_])?(id|run|row|case|index|idx|no|nr|sample|trial|seed)"
    r"|[\W_]*(job|sim|simulation|experiment|iter|iteration|rep|replicate|replication|reali[sz]ation|draw|unnamed: 0))"
    r"([\W_]*(no|nr|num|number|id|index))?[\W_]*)|.*[a-z]I[dD]"
)
_QUANTITY = r"[^\w#]{0,3}[0-9][0-9.,' ]*[^0-9]{0,10}"  # such as $12, 5%, (3.5) or 12 mm
_MANY_LEVELS = 20


def select(cells: Any, usual_decimal: str, options: Namespace) -> tuple[Any, ...]:
    """The frames of inputs and of outputs, whose categorical columns have that dtype, and any clusters and weights.

    With `--drop-missing`, a row that lacks a value has NaN as its outputs, and is left for the estimators to drop.
    """
    names = list(cells.columns)
    outputs = find_all(options.output, names, "--output") or [find("", names, "--output")]
    clusters = [] if options.clusters is None else [find(options.clusters, names, "--clusters")]
    weights = [] if options.weights is None else [find(options.weights, names, "--weights")]
    chosen = find_all(options.inputs, names, "--inputs")
    listed = find_all(options.categorical, names, "--categorical")
    listed += outputs * (options.index == "classes")
    if misplaced := [name for name in outputs if name in chosen + clusters + weights]:
        raise ValueError(f"{misplaced[0]!r} is the output. Take it out of --inputs, --clusters and --weights.")
    if set(weights) & set(listed + clusters):
        raise ValueError(f"{weights[0]!r} holds the weights. Take it out of --categorical and --clusters.")
    decimal = options.decimal or decimal_of(cells, usual_decimal)
    columns, inputs = {}, chosen or [name for name in names if name and name not in outputs + clusters + weights]
    missing = codes_by_column(options.missing, names, outputs)
    for option, named in ("--categorical", listed), ("--missing", missing):
        for name in (name for name in named if name not in inputs + outputs + clusters + weights):
            warn(f"{option} has no effect on {name!r}, which is not used. To use it, list it in --inputs.")
    for name in dict.fromkeys(inputs + outputs + clusters + weights):
        if names.count(name) > 1:
            raise ValueError(f"{names.count(name)} columns are called {name!r}. Rename them, or choose with --inputs.")
        as_labels = name in listed or name not in inputs + outputs + weights
        as_column = partial(
            convert, decimal=decimal, certain=bool(options.decimal), listed=as_labels, is_output=name in outputs
        )
        column = codes.without_codes(cells[name], missing.get(name, []), as_column)
        if reason := not (chosen or as_labels or name in outputs + weights) and _no_input(column, cells[name]):
            warn(f"Left out the column {name!r}, which {reason}. To use it, list it in --inputs.")
        else:
            codes.notice_likely_codes(column, name in outputs)
            columns[name] = column
    if not chosen and (unnamed := [j + 1 for j, name in enumerate(names) if not name and any(cells.iloc[:, j] != "")]):
        warn(f"Left out column {', '.join(map(str, unnamed))}, which has no name.")
    if not (inputs := [name for name in inputs if name in columns]):
        raise ValueError(f"No column besides {outputs[0]!r} looks like an input. List the inputs in --inputs.")
    frame = require("pandas", "tables").DataFrame(columns)
    for name in weights:
        if frame[name].dtype == "category" or (frame[name] < 0).any():
            wrong = frame[name].notna() if frame[name].dtype == "category" else frame[name] < 0
            raise ValueError(f"{place_of(cells.loc[wrong, name])} is no weight. Give numbers that are not negative.")
    if len({frame[name].dtype == "category" for name in outputs}) > 1:
        raise ValueError("Some outputs hold labels and some numbers. Analyse the two kinds one after the other.")
    needed = frame[outputs + clusters + weights] if options.pairwise else frame
    if (incomplete := _incomplete(needed, cells, options.drop_missing or options.pairwise)).any():
        if options.pairwise:  # each output keeps the rows that only another lacks
            incomplete = frame[clusters + weights].isna().any(axis=1)
        for name in outputs:
            frame[name] = (frame[name] if frame[name].dtype == "category" else frame[name].astype(float)).mask(
                incomplete
            )
        # The estimators take no NaN among clusters, and long whole numbers would merge as floats.
        for name in (
            name for name in inputs + clusters if name in clusters or (name in needed and frame[name].dtype == "Int64")
        ):
            frame[name] = frame[name].ffill().bfill()
    return frame[inputs], frame[outputs], *(frame[each[0]] if each else None for each in (clusters, weights))


def codes_by_column(given: list[str], names: list[str], outputs: list[str]) -> dict[str, list[str]]:
    """What `--missing` lists: `CODE` is for the outputs, and `COLUMN=CODE` for any one column."""
    found: dict[str, list[str]] = {}
    for column, _, code in (entry.rpartition("=") for entry in given):
        for name in [find(clean(column), names, "--missing")] if column else outputs:
            found.setdefault(name, []).append(code)
    return found


def find(name: str, names: list[str], option: str) -> str:
    matches = [name] if name in names else list(dict.fromkeys(each for each in names if key(each) == key(name)))
    if len(matches) > 1:
        raise ValueError(f"{option} {name!r} could be any of {matches}. Give it in its exact letter case.")
    if not matches or not matches[0]:
        close = difflib.get_close_matches(name, names, 1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        hint += "" if "".join(names).isascii() else " If the names look wrong, give --encoding."
        some = ", ".join(map(repr, names[:20])) + ", ..." * (len(names) > 20)
        raise ValueError(f"{option} names {name!r}, which is not among the columns: {some}.{hint}")
    return matches[0]


def find_all(given: list[str], names: list[str], option: str) -> list[str]:
    """Names may be separated by commas as well as spaces, unless a column has the comma in its name."""
    known = set(map(key, names))
    parts = [part for name in given for part in ([name] if key(name) in known else name.split(",")) if part]
    return list(dict.fromkeys(find(clean(part), names, option) for part in parts))


def convert(cells: Any, decimal: str, certain: bool, listed: bool, is_output: bool) -> Any:
    """A column as numbers or as a categorical, with NaN where a value is missing."""
    if cells.dtype == "category":
        return cells
    if listed and cells.map(type).isin([str]).any():  # 1.1 and 1.10 are two labels
        return _labels(cells.where(cells.notna() & ~_missing_numbers(cells, decimal), ""), listed)
    if (seconds := times.from_typed(cells)) is not None:
        cells = seconds
    numbers = cells
    if cells.dtype.kind not in "iuf":
        cells = cells.astype(object)
        is_text = cells.map(type).isin([str])
        text = cells[is_text].astype(str)
        if is_output:  # whether a run failed is an output too
            text = text.str.replace("(?i)^true$", "1", regex=True).str.replace("(?i)^false$", "0", regex=True)
        valid = text.str.fullmatch(NUMBER[decimal]).astype(bool)
        words = text[~valid & ~text.str.lower().isin(MISSING_NUMBER)]
        if len(words):
            if not valid.any() and (seconds := times.from_text(words)) is not None:
                if seconds.isna().any():
                    place = place_of(words[seconds.isna()])
                    raise ValueError(
                        f"{place} is not a date or a duration. Mend it, or list the column in --categorical."
                    )
                return seconds.reindex(cells.index)
            if not ((is_output and valid.any()) or _meant_as_numbers(words, cells.drop(text.index[~valid]))):
                return _labels(cells, listed)
            remedy = ", or list the column in --categorical if it holds labels"
            raise ValueError(f"{place_of(words)} is not a number with a decimal {decimal}. Mend it{remedy}.")
        plain = _plain(text[valid], decimal, certain)
        numbers = cells.mask(is_text).astype(float).fillna(plain.astype(float))
        if is_text.all() and numbers.abs().max() >= TOO_LONG:
            numbers = _kept_apart(plain, numbers)
    numbers = numbers.where(np.isfinite(numbers.astype(float)))
    return numbers.astype("category") if listed else numbers


def _missing_numbers(cells: Any, decimal: str) -> Any:
    """The cells that mark a missing value, if all the others are numbers. Among words, NA may be a label."""
    text = cells.astype(str)
    marks = text.str.lower().isin(MISSING_NUMBER)
    return marks & text[~marks].str.fullmatch(NUMBER[decimal]).all()


def _meant_as_numbers(words: Any, numbers: Any) -> bool:
    """Whether the cells that are no numbers are slips, or numbers in a form we do not read, and not labels."""
    many = words.nunique() + numbers.nunique() > _MANY_LEVELS
    return len(numbers) >= len(words) or (many and words.str.fullmatch(_QUANTITY).mean() > 0.5)


def _plain(text: Any, decimal: str, certain: bool) -> Any:
    """Numbers as Python writes them: with a decimal point, and no marks between thousands."""
    mark, group = MARKS[decimal]
    grouped = text[text.str.contains(group, regex=False)]
    # 1,234 may be a thousand or a slip for 1.234. A cell such as 1,234.5 in the column settles it.
    if len(grouped) and not certain and grouped.str.fullmatch(r"[+-]?[0-9]+[.,][0-9]{3}").all():
        raise ValueError(f"{place_of(grouped)} may have a decimal or a thousands mark. Give --decimal point or comma.")
    text = text.str.replace(f"[{group} ']", "", regex=True).str.replace(mark, ".")
    return text.str.replace("[dD]", "e", regex=True)


def _kept_apart(plain: Any, numbers: Any) -> Any:
    """Where the floats `numbers` have merged some long whole numbers, count from the least. No index sees that."""
    finite = numbers[np.isfinite(numbers)]
    exact = plain.loc[finite.index].map(Decimal)
    if exact.nunique() == finite.nunique():
        return numbers
    whole = exact.map(int).astype(object)
    counts = whole - whole.min()
    if (whole == exact).all() and counts.max() < 2**63:
        # As floats they would merge again, if one of them lay far below the others.
        return counts.astype("int64").astype("Int64").reindex(numbers.index)
    warn(
        f"The column {plain.name!r} spans too many digits, so some of its values count as equal. That can make an "
        "index wrong. Clear any cell that stands for a missing value. If it holds labels, list it in --categorical."
    )
    return numbers


def _labels(cells: Any, listed: bool) -> Any:
    labels = cells.astype(str)
    labels = labels[~labels.str.lower().isin([""] if listed else MISSING)]
    spellings = labels.drop_duplicates().sort_values(key=lambda each: -each.map(labels.value_counts()), kind="stable")
    keys = spellings.str.casefold().str.rstrip(".")
    if keys.duplicated().any() and len(spellings) <= len(labels) / 2:
        rare, usual = spellings[keys.duplicated()], spellings[keys == keys[keys.duplicated()].iloc[0]].iloc[0]
        problem = f"{place_of(rare)} differs from {usual!r} only in letter case or a full stop."
        if not listed:
            raise ValueError(f"{problem} Mend it, or list the column in --categorical to keep them apart.")
        warn(f"{problem} They count as two levels.")
    return labels.reindex(cells.index).astype("category")


def _no_input(column: Any, cells: Any) -> str:
    """Why a column that nobody asked for is no input, if it is none. A doubtful one is kept, with a notice."""
    values = column.dropna()
    if values.dtype.kind == "f" and values.head(100).nunique() > 1 and (values.head(100) % 1).any():
        return ""
    levels = values.nunique()
    if levels < 2:
        return "is empty" if values.empty else "has a single value"
    if column.dtype == "category":
        return "looks like an identifier or free text" if levels > max(len(values) / 2, _MANY_LEVELS) else ""
    if (values % 1 != 0).any() or cells.dtype.kind in "mM" or not is_number(cells[values.index[0]]):
        return ""
    distinct, named = levels == len(values), re.fullmatch(_COUNTER, column.name)
    if distinct and (named or (values.diff().iloc[1:] == 1).all()):
        return "looks like a row number or an identifier"
    if levels > _MANY_LEVELS and (named or (distinct and values.max() - values.min() == levels - 1)):
        remedy = "list the others in --inputs" if distinct else "give it to --clusters"
        warn(f"The column {column.name!r} counts as an input, but it may just number the runs. If so, {remedy}.")
    return ""


def _incomplete(frame: Any, cells: Any, drop: bool) -> Any:
    """Which rows lack a value. Unless they may be dropped, that is an error."""
    missing = frame.isna()
    bad = missing.any(axis=1)
    if not bad.any():
        return bad
    if missing.all().any():
        raise ValueError(f"The column {missing.all().idxmax()!r} has no values. Fill it in, or use other columns.")
    name = missing[bad].iloc[0].idxmax()
    count = f"{bad.sum():,} of {len(frame):,} rows"
    place = f"{place_of(cells.loc[bad, name])} is missing or infinite"
    if not drop:
        raise ValueError(f"{place}. Mend it, or give --drop-missing to leave out {count}.")
    warn(f"Left out {count}. The first: {place}.")
    return bad


def place_of(cells: Any) -> str:
    """Where the first of these cells stands, and what it holds."""
    return f"{cells.index.name.capitalize()} {cells.index[0]}, column {cells.name!r}: {str(cells.iloc[0])[:60]!r}"
