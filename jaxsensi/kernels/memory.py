"""How much memory a traced function needs, so that a loop can tell how many calls of it fit on a device."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from jaxsensi.base.tracing import inner_programs, is_literal

# A compiler can compute these within their readers, if those are of this kind too, or sums.
_ELEMENTWISE = {
    *("add", "sub", "mul", "div", "neg", "abs", "sign", "min", "max", "integer_pow", "square", "sqrt", "select_n"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor", "not", "shift_left", "shift_right_logical", "clz"),
    *("broadcast_in_dim", "iota", "reshape", "slice", "squeeze", "stop_gradient", "reduce_precision"),
    *("convert_element_type", "bitcast_convert_type"),
}
_READERS = {*_ELEMENTWISE, "reduce_sum", "reduce_min", "reduce_max"}


def peak_bytes(program: Any) -> int:
    """About the most that the arrays made by a jaxpr hold at one time. It is at least 1."""
    alive = _arrays(getattr(program, "jaxpr", program).outvars)
    equations = _needed(program.eqns, alive)
    sources = _fused(equations, alive)
    own = {array for equation in equations for array in equation.outvars}
    peak = max(_bytes(alive & own), 1)
    for equation in reversed(equations):
        if equation.outvars[0] in sources:  # a compiler may still store any one step, so that must fit by itself
            peak = max(peak, _bytes(_arrays([*equation.invars, *equation.outvars]) & own))
        else:
            made = alive.intersection(equation.outvars)
            alive = alive - made | _stored_operands(equation, sources)
            peak = max(peak, _bytes(alive & own) + max([_bytes(made), *map(peak_bytes, inner_programs(equation))]))
    return peak


def _needed(equations: list[Any], results: set[Any]) -> list[Any]:
    """Those that the results are computed from."""
    read, kept = set(results), []
    for equation in reversed(equations):
        if read.intersection(equation.outvars):
            read |= _arrays(equation.invars)
            kept.append(equation)
    return kept[::-1]


def _fused(equations: list[Any], results: set[Any]) -> dict[Any, set[Any]]:
    """For each array that is never stored, the stored ones that it is computed from.

    One with several readers is computed again for each only if its sources are no larger than itself.
    """
    readers = Counter(array for equation in equations for array in _arrays(equation.invars))
    stored = results.union(*(_arrays(each.invars) for each in equations if not _is_among(each, _READERS)))
    sources: dict[Any, set[Any]] = {}
    for equation in equations:
        made, *others = equation.outvars
        if not others and made not in stored and _is_among(equation, _ELEMENTWISE):
            operands = _stored_operands(equation, sources)
            if readers[made] == 1 or _bytes(operands) <= _bytes([made]):
                sources[made] = operands
    return sources


def _stored_operands(equation: Any, sources: dict[Any, set[Any]]) -> set[Any]:
    return set().union(*(sources.get(array, {array}) for array in _arrays(equation.invars)))


def _is_among(equation: Any, names: set[str]) -> bool:
    """Whether it is one of these operations, or a `jit` of nothing else, as `jnp.where` is."""
    if equation.primitive.name == "jit":
        return all(_is_among(each, names) for each in inner_programs(equation)[0].eqns)
    return equation.primitive.name in names


def _arrays(variables: Iterable[Any]) -> set[Any]:
    return {each for each in variables if not is_literal(each)}


def _bytes(arrays: Iterable[Any]) -> int:
    return sum(each.aval.size * each.aval.dtype.itemsize for each in arrays if hasattr(each.aval, "dtype"))
