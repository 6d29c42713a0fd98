"""Running a model on the rows of a design."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxsensi.base.pytree import is_traced
from jaxsensi.designs.design import Quantiles, draw, noise_keys
from jaxsensi.designs.layout import Layout
from jaxsensi.intake import arrays

_HOST_ONLY = (
    "The model is not written with jax.numpy, so it cannot run under jit, vmap or grad, or on a mesh. "
    "Call js.analyze outside any transform and with no mesh, or port the model."
)


class Runner:
    """Gives the outputs `(count * runs, ...)` of `count` rows of a design, from row `start`."""

    def __init__(
        self,
        model: Callable[..., Any],
        layout: Layout,
        laws: Quantiles,
        key: Array,
        stochastic: bool,
        mesh: Mesh | None,
    ) -> None:
        if not callable(model):
            raise TypeError(f"model must be a function of a block of rows; got {type(model).__name__}.")
        self.model, self.layout, self.laws, self.key = model, layout, laws, key
        self.stochastic, self.mesh = stochastic, mesh
        self.on_host = not self._traces()
        self._spread = jax.jit(self._on_mesh, static_argnums=2)

    def _traces(self) -> bool:
        """Try the model on the shape of one row. Whatever stops it will show again, more clearly, on real numbers."""
        runs, names = self.layout.runs, self.layout.names
        x = {name: jnp.zeros(runs) for name in names} if self.layout.as_dict else jnp.zeros((runs, len(names)))
        try:
            y = jax.eval_shape(self.model, x, *[jax.random.split(self.key, runs)] * self.stochastic)
        except Exception:
            return False
        return isinstance(y, jax.ShapeDtypeStruct)

    def __call__(self, start: Any, count: int) -> Any:
        if self.mesh is None:
            return self._run(self.key, start, count)
        if count % self.mesh.size:
            raise ValueError(f"n and batch_size must be multiples of the mesh's {self.mesh.size} devices; got {count}.")
        return self._spread(jax.random.key_data(self.key), start, count)

    def _on_mesh(self, key_data: Array, start: Any, count: int) -> Array:
        assert self.mesh is not None
        axes, share = self.mesh.axis_names, count // self.mesh.size

        def local(key_data: Array, start: Array) -> Array:
            key = jax.random.wrap_key_data(key_data, impl=jax.random.key_impl(self.key))
            return self._run(key, start + share * jax.lax.axis_index(axes), share)

        whole, split = PartitionSpec(), PartitionSpec(axes)
        return jax.shard_map(local, mesh=self.mesh, in_specs=whole, out_specs=split, check_vma=False)(key_data, start)

    def _run(self, key: Array, start: Any, count: int) -> Any:
        x = draw(self.layout, self.laws, key, start, count).x
        keys: list[Any] = [noise_keys(key, start, count, self.layout)] if self.stochastic else []
        if self.on_host and not is_traced(x):
            x = {name: np.array(x[name], float) for name in x} if self.layout.as_dict else np.array(x, float)
            keys = [np.asarray(jax.random.key_data(each)) for each in keys]
        try:
            y = arrays.as_numbers(self.model(x, *keys), "The model's output")
        except jax.errors.JAXTypeError as error:
            raise TypeError(_HOST_ONLY) from error
        if len(y) != count * self.layout.runs:
            raise ValueError(
                f"The model got {count * self.layout.runs} rows and gave shape {y.shape}. It must give one output per "
                "row, along axis 0; wrap a function of one row in jax.vmap."
            )
        return y
