"""A parameter that is constant between given times."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.arrays import count_below, numpy_for, take_rows
from diffmc.core.checked import Rule, number, static
from diffmc.core.dates import Nodes
from diffmc.core.grid import TimeGrid, Times
from diffmc.core.inputs import Numbers, as_array, as_dates, as_vector
from diffmc.core.nodes import at_nodes


class Piecewise(Nodes):
    """A parameter that is ``values[i]`` up to ``ends[i]``, and the last value beyond.

    Where the parameter may be a vector, ``values`` may have a row for each end. Greeks come back
    for each value.
    """

    ends: tuple[float, ...] = static()
    values: Array = number(ranks=(1, 2))

    _dates = ("ends",)
    _times_field = "ends"

    def __init__(self, ends: Numbers, values: Numbers) -> None:
        self.ends = as_dates("ends", ends)
        (values,) = at_nodes("ends", ends, values=values)
        self.values = as_vector("values", values)
        if self.ends[0] == 0:
            raise ValueError("ends must be after today; got 0")

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        if self.ends is not None and len(self.values) != len(self.ends):
            raise ValueError(
                f"values must have an entry for each of the {len(self.ends)} ends; "
                f"got shape {self.values.shape}"
            )

    @property
    def _parameter(self) -> Array:
        return self.values

    @property
    def _knots(self) -> Times:
        return self.ends[:-1]


def as_parameter(name: str, value: "Numbers | Piecewise") -> "Array | Piecewise":
    return value if isinstance(value, Piecewise) else as_array(name, value)


def values_at(parameter: "Array | Piecewise", times: Times) -> Array:
    """With the shape of ``times`` in front of the parameter's own."""
    if not isinstance(parameter, Piecewise):
        return jnp.broadcast_to(parameter, (*jnp.shape(times), *jnp.shape(parameter)))
    knots: Any = numpy_for(parameter.ends).asarray(parameter._knots, float)
    return take_rows(jnp.asarray(parameter.values), count_below(knots, times))


def step_values(parameter: "Array | Piecewise", grid: TimeGrid) -> Array:
    """Its value in each step of a grid that holds its knots."""
    return values_at(parameter, (grid.times[:-1] + grid.times[1:]) / 2)


def changing_values(parameter: "Array | Piecewise", grid: TimeGrid) -> Array:
    """As ``step_values``, but with one row for all the steps if it is a constant."""
    if not isinstance(parameter, Piecewise):
        return parameter[None]
    return step_values(parameter, grid) if grid.steps else parameter.values[:1]


def mean_value(parameter: "Array | Piecewise", horizon: Times) -> Array:
    """Roughly its mean from today until then."""
    if not isinstance(parameter, Piecewise):
        return parameter
    return values_at(parameter, horizon * (np.arange(32) + 0.5) / 32).mean(0)
