"""The file that lists a simulator's inputs: TOML, or SALib's parameter file."""

import contextlib
import inspect
import io
import re
import tomllib
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxsensi.base.warning import warn
from jaxsensi.cli import files, salib_file
from jaxsensi.cli.cells import key
from jaxsensi.designs.choice import Choice
from jaxsensi.designs.copula import Correlated
from jaxsensi.designs.distributions import LogNormal, LogUniform, Normal, Triangular, Uniform
from jaxsensi.designs.skewed import Beta, Exponential, Gamma, Gumbel, Weibull
from jaxsensi.designs.truncated import Truncated

_CONTINUOUS = Uniform, Normal, LogNormal, LogUniform, Triangular, Gamma, Beta, Weibull, Gumbel, Exponential, Truncated
_LAWS: dict[str, Any] = {law.__name__.lower(): law for law in (*_CONTINUOUS, Choice)}
# These words have other meanings, as in smoothing = "exponential", so they may be fixed texts.
_ALSO_SETTINGS = {"gamma", "beta", "weibull", "gumbel", "exponential", "truncated"}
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
    text = re.sub(r"(?m)^```\w*$", "", text)  # a code fence that was copied with it
    with _at(repr(path)):
        described = _toml(text) if _is_toml(text) else Described(*salib_file.parse(text))
        if described.inputs == {}:
            raise ValueError(f"It lists no inputs. Write each as in 'width 1 3', or in TOML as in: width = {_EXAMPLE}")
    return described


def _is_toml(text: str) -> bool:
    """Whether it is meant as TOML, valid or not. An equals sign alone may be part of a name in SALib's file."""
    text = re.sub(r"(?m)^\s*#.*", "", text)
    if re.search(r"(?im)^\s*\[[^\]\n]*\]+\s*(#.*)?$|distribution[\"']?\s*=", text):
        return True
    return "=" in text and not salib_file.has_parameters(text)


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
            advice = f"Write a distribution as in {_EXAMPLE}."
            if key(entry) not in _ALSO_SETTINGS:
                raise ValueError(f"{entry!r} would be a fixed text. {advice}")
            warn(f"{entry!r} is a fixed text. {advice}")
        return entry
    if not isinstance(entry, dict):
        raise ValueError(f"Give one fixed value, or a distribution as in {_EXAMPLE}; got {entry!r}.")
    given = {key(name): value for name, value in entry.items()}
    kind = re.sub(r"[\s_-]", "", key(given.pop("distribution", "")))
    if kind not in _LAWS:
        cut = " To truncate one, add low or high." * kind.startswith("trunc")
        raise ValueError(f"Its distribution must be one of {', '.join(_LAWS)}, as in {_EXAMPLE}; got {entry}.{cut}")
    parameters = inspect.signature(_LAWS[kind]).parameters
    if kind != "choice" and any(isinstance(value, list) for value in given.values()):
        raise ValueError(f"Each parameter must be one number; got {entry}. List each input by itself.")
    bounds = {
        end: given.pop(end) for end in ("low", "high") if end in given and end not in parameters and kind != "choice"
    }
    if not {name for name, each in parameters.items() if each.default is each.empty} <= set(given) <= set(parameters):
        names = (name if each.default is each.empty else f"perhaps {name}" for name, each in parameters.items())
        got = ", ".join(given | bounds) or "nothing"
        raise ValueError(f"A{'n' * (kind[0] == 'e')} {kind} distribution takes {' and '.join(names)}; got {got}.")
    if kind == "truncated":
        given["law"] = _law(given["law"])
    law = _LAWS[kind](**given)
    return Truncated(law, **bounds) if bounds else law
