"""The file that lists a simulator's inputs: TOML, or SALib's parameter file."""

import contextlib
import inspect
import io
import math
import re
import tomllib
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxsensi.base.warning import warn
from jaxsensi.cli import files
from jaxsensi.cli.cells import clean, is_number, key
from jaxsensi.designs.choice import Choice
from jaxsensi.designs.copula import Correlated
from jaxsensi.designs.distributions import LogNormal, LogUniform, Normal, Triangular, Uniform

_LAWS: dict[str, Any] = {
    law.__name__.lower(): law for law in (Uniform, Normal, LogNormal, LogUniform, Triangular, Choice)
}
_SALIB: dict[str, Any] = {
    "unif": Uniform,
    "norm": Normal,
    "lognorm": LogNormal,
    "logunif": LogUniform,
    "triang": lambda end, peak: Triangular(0, peak * end, end),
}
_EXAMPLE = '{ distribution = "uniform", low = 1, high = 3 }'


class Described(NamedTuple):
    inputs: Any
    groups: dict[str, Any] | None


def read(path: str, encoding: str | None) -> Described:
    """The content decides the format, not the name."""
    data = files.read_bytes(path)
    if data.startswith((b"PK\x03\x04", b"PAR1")):
        raise ValueError(f"{path!r} is no text file. List the inputs in TOML, or as in SALib's parameter file.")
    text = io.StringIO(files.decode(data, encoding), newline=None).read()
    text = re.sub(r"[^\S\t\n]", " ", text)  # such as a space that does not break
    is_toml = re.search(r"^(?!\s*#|\W*sep=.\W*$)(\s*\[.*\]\s*(#.*)?$|[^#\n]*=)", text, re.MULTILINE)
    with _at(repr(path)):
        return _toml(text) if is_toml else _salib(text.splitlines(keepends=True))


@contextlib.contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        raise ValueError(f"{place}: {error}") from None


def _toml(text: str) -> Described:
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"It is not valid TOML. {error}. Write an input as in: width = {_EXAMPLE}") from None
    groups, pairs = tables.pop("groups", None), tables.pop("correlation", None)
    entries = tables.pop("inputs") if "inputs" in tables else tables
    if entries is not tables and tables:
        raise ValueError(f"It has {next(iter(tables))!r} outside [inputs], [groups] and [correlation]. Move it in.")
    if not isinstance(entries, dict) or not entries:
        raise ValueError(f"It lists no inputs. Below [inputs], write each as in: width = {_EXAMPLE}")
    inputs: Any = {}
    for name, entry in entries.items():
        with _at(f"input {name!r}"):
            inputs[name] = _law(entry)
    if pairs is not None:
        if not isinstance(pairs, dict) or not all(isinstance(others, dict) for others in pairs.values()):
            raise ValueError("Below [correlation], write each pair as in: load.width = 0.5")
        inputs = Correlated(inputs, {(a, b): value for a, others in pairs.items() for b, value in others.items()})
    if isinstance(groups, dict):  # an input that is in no group keeps an index of its own
        grouped = {name for names in groups.values() for name in (names if isinstance(names, list) else [names])}
        alone = [name for name, entry in entries.items() if isinstance(entry, dict) and name not in grouped]
        for name in set(alone) & set(groups):
            raise ValueError(f"The group {name!r} has the name of an input that is not in it. Rename it.")
        groups |= {name: [name] for name in alone}
    return Described(inputs, groups)


def _law(entry: Any) -> Any:
    if isinstance(entry, int | float | str):
        if isinstance(entry, str) and (key(entry) in _LAWS or "(" in entry):
            raise ValueError(f"{entry!r} would be a fixed text. Write a distribution as in {_EXAMPLE}.")
        return entry
    if not isinstance(entry, dict):
        raise ValueError(f"Give one fixed value, or a distribution as in {_EXAMPLE}; got {entry!r}.")
    given = {key(name): value for name, value in entry.items()}
    kind = re.sub(r"[\s_-]", "", key(given.pop("distribution", "")))
    if kind not in _LAWS:
        raise ValueError(f"Its distribution must be one of {', '.join(_LAWS)}, as in {_EXAMPLE}; got {entry}.")
    parameters = inspect.signature(_LAWS[kind]).parameters
    if not {name for name, each in parameters.items() if each.default is each.empty} <= set(given) <= set(parameters):
        raise ValueError(
            f"A {kind} distribution takes {' and '.join(parameters)}; got {', '.join(given) or 'nothing'}."
        )
    if kind != "choice" and any(isinstance(value, list) for value in given.values()):
        raise ValueError(f"Each parameter must be one number; got {entry}. List each input by itself.")
    return _LAWS[kind](**given)


def _salib(lines: list[str]) -> Described:
    """Each line has a name, two numbers, and perhaps a group and a distribution."""
    lines = [re.sub(r'(^\s*"?|\s)#.*', "", line) for line in lines]
    inputs: dict[str, Any] = {}
    groups: dict[str, list[str]] = {}
    for number, line in enumerate(lines, 1):
        cells = _fields(line)
        if (
            not inputs
            and cells
            and sum(map(is_number, re.split(r"[\s,;|]+", line))) < 2
            and not any(map(is_number, cells[1:3]))
        ):
            warn(f"Left out line {number}, which looks like a title or a header: {line.strip()[:60]!r}")
        elif cells:
            with _at(f"line {number}"):
                group, inputs[cells[0]] = _parameter(cells, inputs)
                groups.setdefault(group, []).append(cells[0])
    spellings: dict[str, str] = {}
    for group in groups:
        if (usual := spellings.setdefault(key(group).rstrip("."), group)) != group and not {usual, group} & set(inputs):
            raise ValueError(f"The groups {usual!r} and {group!r} differ only in letter case or a full stop. Mend one.")
    if not inputs:
        raise ValueError(f"It lists no inputs. Write each as in 'width 1 3', or in TOML as in: width = {_EXAMPLE}")
    return Described(inputs, groups)


def _fields(line: str) -> list[str]:
    """The line, split by the first separator that puts two numbers after a name, or else into the most fields."""
    if not re.search(r"\w", line):
        return []
    splits = [files.split([line], separator)[1] for separator in ";|\t ,"]
    for cells in splits:
        while cells and not cells[-1]:
            cells.pop()
    words = splits[3]
    if (
        first := next((j for j in range(2, len(words) - 1) if all(map(is_number, words[j : j + 2]))), 0)
    ) and not is_number(words[1]):
        splits.append([" ".join(words[:first]), *words[first:]])  # a name of several words
    fitting = (
        cells for cells in splits if len(cells) > 2 and all(is_number(each) and each[-1] != "," for each in cells[1:3])
    )
    return next(fitting, max(splits, key=len))


def _parameter(cells: list[str], known: dict[str, Any]) -> tuple[str, Any]:
    """The group and the law of one line."""
    if not 3 <= len(cells) <= 5 or not cells[0]:
        raise ValueError(f"It needs a name, two numbers, and perhaps a group and a distribution; got {cells}.")
    name, first, second, group, kind = (*cells, "", "")[:5]
    if '"' in name:
        raise ValueError(f"The name {name!r} has a stray quote. Keep each input on one line.")
    if known and key(name) in ("total", "totals", "sum") and _adds_up(_number(first), known):
        raise ValueError(f"{name!r} looks like a summary and not an input. Remove it.")
    if name in known:
        raise ValueError(f"{name!r} is listed twice. Keep one.")
    if is_number(kind):
        raise ValueError(f"{cells} looks like numbers with decimal commas. Write them with points.")
    if key(group) in _SALIB and not kind:
        raise ValueError(f"The fourth field is the group. For the distribution {group!r}, put NA before it.")
    if key(kind or "unif") not in _SALIB:
        raise ValueError(f"The distribution must be one of {', '.join(_SALIB)}; got {kind!r}.")
    return name if group in ("", "NA") else group, _SALIB[key(kind or "unif")](_number(first), _number(second))


def _adds_up(number: float, known: dict[str, Any]) -> bool:
    """Whether this is the sum of the first parameters of the laws above it."""
    return math.isclose(number, sum(next(iter(vars(law).values())) for law in known.values()), rel_tol=1e-3)


def _number(cell: str) -> float:
    if re.fullmatch(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}", cell):
        raise ValueError(f"{cell!r} may have a decimal or a thousands mark. Write it with a point, or with no mark.")
    try:
        return float(re.sub("[dD]", "e", clean(cell)).replace(",", "." if "." not in cell else "?"))
    except ValueError:
        raise ValueError(f"{cell!r} is not a plain number. Mend it.") from None
