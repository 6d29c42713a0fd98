"""SALib's parameter file. Each line has a name, two numbers, and perhaps a group and a distribution.

Some of SALib's distributions take more numbers, for which its own file has no room. Here they come before the group.
"""

import math
import re
from typing import Any

from jaxsensi.base.warning import warn
from jaxsensi.cli import files
from jaxsensi.cli.cells import is_number, key
from jaxsensi.designs.distributions import LogNormal, LogUniform, Normal, Triangular, Uniform
from jaxsensi.designs.skewed import Weibull
from jaxsensi.designs.truncated import Truncated


def _triangular(*numbers: float) -> Triangular:
    low, high, peak = (0, *numbers)[-3:]
    if not 0 <= peak <= 1:
        raise ValueError(f"The last number of triang is the peak, as a share of the width from 0 to 1; got {peak:g}.")
    return Triangular(low, min(low + peak * (high - low), max(low, high)), high)


_LAWS: dict[str, Any] = {
    "unif": Uniform,
    "norm": Normal,
    "lognorm": LogNormal,
    "logunif": LogUniform,
    "triang": _triangular,
    "truncnorm": lambda low, high, mean, std: Truncated(Normal(mean, std), low, high),
    "weibull": Weibull,
}
_LONG_FORMS = {
    "triang": ("low", "high", "peak"),
    "truncnorm": ("low", "high", "mean", "std"),
    "weibull": ("shape", "scale", "location"),
}
_SEPARATORS = ";|\t, "  # A space comes last, as names may hold spaces and numbers.


def has_parameters(text: str) -> bool:
    return any(_fits(_fields(line, separator)) for line in _lines(text).values() for separator in _SEPARATORS)


def parse(text: str) -> tuple[dict[str, Any], dict[str, list[str]]]:
    """The law of each input, and the inputs of each group."""
    lines = _lines(text)
    separator = max(_SEPARATORS, key=lambda each: sum(_fits(_fields(line, each)) for line in lines.values()))
    inputs: dict[str, Any] = {}
    groups: dict[str, list[str]] = {}
    third_numbers: dict[int, str] = {}  # or groups, by line
    total = 0.0  # of the first numbers
    for number, line in lines.items():
        # A line that was added by hand may have another separator.
        others = _SEPARATORS if separator == " " or line.count(separator) < 2 else ""
        splits = [_fields(line, each) for each in separator + others]
        cells = next(filter(_fits, splits), max(splits, key=len))
        try:
            if re.fullmatch(r'\s*"[^"]*', line):
                raise ValueError("A quote is never closed. Keep each input on one line.")
            if (
                not inputs
                and sum(map(is_number, re.split(r"[\s,;|]+", line))) < 2
                and not any(map(is_number, cells[1:3]))
            ):
                warn(f"Left out line {number}, which looks like a title or a header: {line.strip()[:60]!r}")
                continue
            name, group, law = _parameter(cells)
            if (
                inputs
                and key(name) in ("total", "totals", "sum")
                and math.isclose(_number(cells[1]), total, rel_tol=1e-3)
            ):
                raise ValueError(f"{name!r} looks like a summary and not an input. Remove it.")
            if name in inputs:
                raise ValueError(f"{name!r} is listed twice. Keep one.")
        except (TypeError, ValueError) as error:
            raise ValueError(f"line {number}: {error}") from None
        if len(cells) == 4 and re.search(rf"{re.escape(group)}\s+#", line) and separator != " ":
            warn(f"Line {number} ends in a comment, so its group is {group!r}. SALib makes the comment part of it.")
        if len(cells) > 5 and re.search(r"\d,\d", line) and separator == "," and "." not in "".join(cells[1:-2]):
            warn(f"Line {number} was read as {law!r}. If its numbers have decimal commas, write them with points.")
        if len(cells) == 5 and is_number(group) and key(cells[4]) in _LONG_FORMS:
            third_numbers[number] = group
        inputs[name], total = law, total + _number(cells[1])
        groups.setdefault(group, []).append(name)
    for number, group in third_numbers.items():
        if len(groups[group]) == 1:
            warn(f"Line {number} has the group {group!r}, as in SALib. If that is a third number, put NA after it.")
    spellings: dict[str, str] = {}
    for group in groups:
        if (usual := spellings.setdefault(key(group).rstrip("."), group)) != group and not {usual, group} & set(inputs):
            raise ValueError(f"The groups {usual!r} and {group!r} differ only in letter case or a full stop. Mend one.")
    return inputs, groups


def _lines(text: str) -> dict[int, str]:
    """Those that are neither empty nor comments, by number, with any single quotes round a field made double."""
    lines = re.sub(r"""(?<![^\s,;|])'([^'"\n]*)'(?![^\s,;|])""", r'"\1"', text).split("\n")
    return {j: line for j, line in enumerate(lines, 1) if re.search(r"\w", line) and not re.match(r'\s*"?\s*#', line)}


def _fields(line: str, separator: str) -> list[str]:
    cells = files.split([line], separator)[1]
    if separator == " " and len(cells) > 3 and not is_number(cells[1]):  # a name of several words
        first = next((j for j in range(2, len(cells) - 1) if all(map(is_number, cells[j : j + 2]))), 1)
        cells = [" ".join(cells[:first]), *cells[first:]]
    for j in range(2, len(cells)):
        before, *comment = re.split(r"(?:^|\s)#", cells[j], maxsplit=1)
        is_group = j == 3 or (_is_long(cells) and j == len(cells) - 2)
        if comment and not (is_group and _is_part_of_the_group(comment[0], cells[j + 1 :])):
            cells = [*cells[:j], before]
            break
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_part_of_the_group(after_sign: str, later: list[str]) -> bool:
    """Whether a # in the group's field is as in "Zone #1". SALib itself has no comments at the end of a line."""
    later = list(filter(None, later))
    if later and key(later[0].split(" #")[0]) in _LAWS:
        return True
    return after_sign.strip().isdigit() or (after_sign[:1].strip() != "" and not later)


def _is_long(cells: list[str]) -> bool:
    """Whether the line has all the numbers of a distribution that takes more than two."""
    return len(cells) > 5 and len(cells) - 3 == len(_LONG_FORMS.get(key(cells[-1].split(" #")[0]), ()))


def _fits(cells: list[str]) -> bool:
    """Whether two numbers follow the name."""
    return len(cells) > 2 and all(is_number(each) and each[-1] != "," and " " not in each for each in cells[1:3])


def _parameter(cells: list[str]) -> tuple[str, str, Any]:
    """The name, the group and the law of one line."""
    more = cells[3:-2] if _is_long(cells) else []
    if (
        not more
        and len(cells) > 3
        and key(cells[-1]) in _LONG_FORMS
        and (len(cells) > 5 or key(cells[-1]) == "truncnorm")
    ):
        form = ", ".join(("name", *_LONG_FORMS[key(cells[-1])], "group or NA", key(cells[-1])))
        raise ValueError(f"Write this distribution as: {form}; got {cells}.")
    cells = cells[:3] + cells[3 + len(more) :]
    if not 3 <= len(cells) <= 5 or not cells[0]:
        raise ValueError(f"It needs a name, two numbers, and perhaps a group and a distribution; got {cells}.")
    name, first, second, group, kind = (*cells, "", "")[:5]
    if is_number(kind):
        raise ValueError(f"{cells} looks like numbers with decimal commas. Write them with points.")
    if key(group) in _LAWS and not kind:
        raise ValueError(f"The fourth field is the group. For the distribution {group!r}, put NA before it.")
    if key(kind or "unif") not in _LAWS:
        raise ValueError(f"The distribution must be one of {', '.join(_LAWS)}; got {kind!r}.")
    law = _LAWS[key(kind or "unif")](*map(_number, (first, second, *more)))
    return name, name if group in ("", "NA") else group, law


def _number(cell: str) -> float:
    if re.fullmatch(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}", cell):
        raise ValueError(f"{cell!r} may have a decimal or a thousands mark. Write it with a point, or with no mark.")
    try:
        return float(re.sub("[dD]", "e", cell).replace(",", "." if "." not in cell else "?"))
    except ValueError:
        raise ValueError(f"{cell!r} is not a plain number. Mend it.") from None
