"""What is fitted: some numbers of a model, or of a user's parameters, as one bounded vector."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from diffmc.core.checked import limits_of
from diffmc.core.functions import Call, Setting, UserFunction, with_closures_hidden
from diffmc.core.inputs import as_tree, check_type
from diffmc.core.model import Model
from diffmc.core.tables import labels
from diffmc.risk.fields import chosen

# A `rate_correlation` has a row for each asset and a column for each factor, so is not symmetric.
_ENTRY = re.compile(r"(.*(?<!rate_)correlation)\[(\d+), (\d+)\]")


class Unknowns(eqx.Module):
    """``tree`` is the start. The vector's entry ``sources[i]`` goes to its ``places[i]``."""

    tree: Any
    build: UserFunction | None
    places: tuple[int, ...] = eqx.field(static=True)
    sources: tuple[int, ...] = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True)

    @staticmethod
    def of(model: Any, start: Any, free: str | Iterable[str] | None) -> "Unknowns":
        if isinstance(model, Model | type) or not callable(model):
            check_type("model", model, Model, "a model, or a function from parameters to one")
            if start is not None or free is None:
                raise ValueError(
                    "with a model, give free, the names of the fields to fit, and no start"
                )
            tree, build = model, None
        elif start is None:
            raise ValueError("with a function for the model, give start, its starting parameters")
        else:
            tree, build = as_tree("start", start), UserFunction("model", model)
        names = labels(tree)
        wanted = np.arange(len(names)) if free is None else chosen("free", free, names)
        # A correlation matrix has one unknown for each pair, and none on its diagonal.
        groups: dict[str, list[int]] = {}
        for place in wanted.tolist():
            entry = _ENTRY.fullmatch(names[place])
            if entry is None:
                groups[names[place]] = [place]
            elif entry[2] != entry[3]:
                i, j = sorted(map(int, entry.groups()[1:]))
                pair = f"{entry[1]}[{i}, {j}]", f"{entry[1]}[{j}, {i}]"
                groups[pair[0]] = [names.index(name) for name in pair]
        if not groups:
            raise ValueError(f"there must be a number to fit; got none from free = {free!r}")
        sources = tuple(i for i, group in enumerate(groups.values()) for _ in group)
        return Unknowns(
            tree,
            build,
            tuple(i for group in groups.values() for i in group),
            sources,
            tuple(groups),
        )

    def _calls(self, setting: Setting) -> dict[str, Call]:
        return {"build": Call("model", (self.tree,), model=True)}

    def _own(self, flat: np.ndarray) -> np.ndarray:
        return flat[np.array(self.places)[np.unique(self.sources, return_index=True)[1]]]

    @property
    def start(self) -> np.ndarray:
        return self._own(
            np.concatenate([np.ravel(x) for x in jax.tree.leaves(self.tree)]).astype(float)
        )

    def sizes(self, x: np.ndarray) -> np.ndarray:
        """What counts as a large change in each unknown, near ``x``."""
        return np.maximum(abs(x), 0.1 * min(abs(self.start).max() or 1, 1))

    def inside(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The start, moved off any bound, where derivatives may not hold."""
        x = self.start
        step = np.minimum(self.sizes(x), high - low) / 4
        return x + step * (x - low < 1e-3 * step) - step * (high - x < 1e-3 * step)

    def parameters(self, x: Array) -> Any:
        flat, unravel = ravel_pytree(with_closures_hidden(self.tree))
        return unravel(
            flat.at[np.array(self.places)].set(jnp.asarray(x, flat.dtype)[np.array(self.sources)])
        )

    def model(self, x: Array) -> Model:
        return self.built(self.parameters(x))

    def built(self, parameters: Any) -> Model:
        model = parameters if self.build is None else self.build.unwrap()(parameters)
        check_type("what the model function returns", model, Model, "a model")
        return model

    def bounds(self, given: Mapping[str, Any] | None) -> tuple[np.ndarray, np.ndarray]:
        """Those that keep the fields valid, narrowed by the user's."""
        low, high = (self._own(side) for side in limits_of(self.tree))
        check_type("bounds", given, (Mapping, type(None)), "a dict from field names to (low, high)")
        for field, ends in (given or {}).items():
            if np.shape(ends) != (2,):
                raise ValueError(
                    f"bounds[{field!r}] must be (low, high), with None for no limit; got {ends!r}"
                )
            places = chosen("bounds", field, self.labels)
            low[places] = np.maximum(low[places], -np.inf if ends[0] is None else ends[0])
            high[places] = np.minimum(high[places], np.inf if ends[1] is None else ends[1])
        start = self.start
        for i in np.flatnonzero(~((low <= start) & (start <= high) & (low < high))):
            raise ValueError(
                f"{self.labels[i]} must start within its bounds, {low[i]:g} to {high[i]:g}, and "
                f"they must differ; got {start[i]:g}"
            )
        return low, high
