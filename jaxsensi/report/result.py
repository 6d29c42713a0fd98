"""The ways to show a result, which `Estimate` and `Indices` share."""

from typing import Any

import jax

from jaxsensi.base.extras import require
from jaxsensi.base.pytree import PyTree
from jaxsensi.report import dataset, plots, summary, tables


class Result(PyTree):
    """A pytree that prints as a table, renders in a notebook, and gives frames and plots."""

    def _estimates(self) -> dict[str, Any]:
        """Its `Estimate`s, by title. The last that is not of pairs tells which inputs can be fixed."""
        raise NotImplementedError

    def _summaries(self, level: float, ranks: bool = False, fixable: float | None = None) -> summary.Summaries:
        estimates = self._estimates()
        deciding = [title for title in estimates if title != "second"][-1]
        return {
            title: summary.summarise(each, level, ranks, fixable if title == deciding else None)
            for title, each in estimates.items()
        }

    def to_text(
        self, level: float = 0.95, *, max_rows: int | None = None, ranks: bool = False, fixable: float | None = None
    ) -> str:
        """The table that `print` shows, with intervals at `level`, and by default with all its rows.

        `ranks` adds the ranks that each input may have. `fixable` is a tolerance, and marks the inputs that can be
        fixed together within it.

        Example:
            >>> estimate = js.Estimate(jnp.array(0.5), jnp.array(0.02), n=1000, status=0)
            >>> print(estimate.to_text(0.9))
            estimate    90% interval
               0.500  [0.467, 0.533]
            <BLANKLINE>
            n = 1,000
        """
        return tables.as_text(self._summaries(level, ranks, fixable), max_rows)

    def to_frame(self, level: float = 0.95, *, ranks: bool = False, fixable: float | None = None) -> Any:
        """A pandas frame with a row per value: `value`, `stderr`, `low`, `high`, `pvalue`, `status` and `n`.

        Its index has those of these levels that apply: `order` ("first", "total" or "second"), `batch` (from `vmap`),
        `input`, and `output` or `threshold`. `status` is a word, such as "ok" or "lower_bound". The named axes of
        an output, such as its times, each have a column too. `ranks` and `fixable` are as in `to_text`, and add the
        columns `best_rank`, `worst_rank` and `fixable`.

        Example:
            >>> estimate = js.Estimate(jnp.array([0.5, 0.25]), jnp.full(2, 0.02), n=1000, status=0)
            >>> float(estimate.replace(names=("a", "b")).to_frame().loc["b", "value"])
            0.25
        """
        return summary.frame(self._summaries(level, ranks, fixable))

    def to_xarray(self, level: float = 0.95) -> Any:
        """An xarray dataset of `value`, `stderr`, `low`, `high`, `pvalue` and `status`, which saves as netCDF.

        Its dimensions are those of these that apply: `order` ("first" or "total"), `batch` (from `vmap`), `input`, and
        the output's own. Second-order indices are `second_value` and so on, along `pair`. It needs the `xarray` extra.
        An axis whose name netCDF cannot hold is respelt, as `lambda` for `λ`, and keeps that name as its `long_name`.

        Example:
            >>> estimate = js.Estimate(jnp.array([0.5, 0.25]), jnp.full(2, 0.02), n=1000, status=0)
            >>> float(estimate.replace(names=("a", "b")).to_xarray()["value"].sel(input="b"))
            0.25
        """
        return dataset.dataset(self._summaries(level))

    def plot(self, ax: Any = None, *, level: float = 0.95) -> Any:
        """Draw on a Matplotlib `Axes`, by default a new one, and return it.

        The 50 largest indices are drawn as sorted intervals, first-order beside total. A result with an axis of
        outputs is drawn as pointwise bands along it, in a panel for each kind of index. The 7 largest inputs are in
        colour, and those whose bands stay under 0.05 are faint. A triangle marks a bound. Pairs have their own plot,
        `indices.second.plot()`.

        An output of times × variables has such panels for each of up to 12 variables, and a map has one for each of the
        6 largest inputs. The panels share the place of `ax`, and the first of them is returned.

        Example:
            >>> js.Estimate(jnp.array(0.5), jnp.array(0.02), n=1000, status=0).plot().get_xlabel()
            'index, with its 95% interval'
        """
        return plots.draw(self._summaries(level), ax)

    def _printable(self) -> summary.Summaries | None:
        """None where the leaves are tracers, deleted arrays or the placeholders that JAX puts in a pytree."""
        try:
            summaries = self._summaries(0.95)
        except (TypeError, ValueError, AttributeError, RuntimeError):
            return None
        return summaries if all(each.value.size for each in summaries.values()) else None

    def __repr__(self) -> str:
        summaries = self._printable()
        return super().__repr__() if summaries is None else tables.as_text(summaries, tables.MAX_ROWS)

    def _repr_html_(self) -> str | None:
        summaries = self._printable()
        return None if summaries is None else tables.as_html(summaries, tables.MAX_ROWS)


def to_frame(results: Any, level: float = 0.95, *, ranks: bool = False, fixable: float | None = None) -> Any:
    """One pandas frame from a dict or another pytree of results, as a model with several outputs gives.

    Its index has the level `result`, with each one's key or path, before those of `Estimate.to_frame`. A level that
    only some results have is "" in the others. The other arguments are as there.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(2000, 2))
        >>> frame = js.to_frame(js.given_data(x, {"sum": x.sum(axis=1), "first": x[:, 0]}))
        >>> round(float(frame.loc[("first", "x1"), "value"]), 1)
        1.0
    """
    leaves = jax.tree.leaves_with_path(results, is_leaf=lambda node: isinstance(node, Result))
    if not leaves or not all(isinstance(result, Result) for _, result in leaves):
        raise TypeError(f"results must be a dict of results, as js.analyze gives; got {results!r:.60}.")
    if isinstance(results, dict):  # JAX sorts the keys
        order = list(results)
        leaves.sort(key=lambda leaf: order.index(leaf[0][0].key))
    parts, levels = [], {"result"}
    for path, result in leaves:
        part = result.to_frame(level, ranks=ranks, fixable=fixable)
        levels.update(part.index.names)
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        parts.append(part.reset_index(drop=part.index.names == [None]).assign(result=name))
    index = [name for name in ("result", "order", "batch", "input", "output", "threshold", "rows") if name in levels]
    parts = [part.assign(**{name: "" for name in index if name not in part}) for part in parts]
    return require("pandas", "tables").concat(parts).set_index(index)
