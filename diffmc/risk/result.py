"""What ``greeks`` returns."""

import dataclasses
import itertools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.estimate import Estimate, footer, interval_of, is_printable
from diffmc.core.inputs import hosted, is_traced, placed
from diffmc.core.tables import as_frame, format_table, format_with_error, labelled
from diffmc.risk.fields import parameter_labels


def _parts(arrays: Any, shapes: tuple[tuple[int, ...], ...]) -> list[list[Array]]:
    ends = list(itertools.accumulate(map(math.prod, shapes)))
    return [
        [
            x[..., end - math.prod(shape) : end].reshape(x.shape[:-1] + shape)
            for end, shape in zip(ends, shapes, strict=True)
        ]
        for x in arrays
    ]


_compiled_parts = jax.jit(_parts, static_argnums=1)


class Sensitivities(eqx.Module):
    """Derivatives and their standard errors, each shaped like what they are taken in."""

    value: Any
    stderr: Any


class Greeks(eqx.Module):
    """A price and its first derivatives.

    For a list of products, every array has an extra first axis over the list.

    Attributes:
        price: The price, from the same paths.
        value: A copy of the model with the derivative in place of each number.
        stderr: The same, with standard errors.
        terms: With ``terms=True``, ``value`` and ``stderr`` shaped like the product.
    """

    price: Estimate
    value: Any
    stderr: Any
    terms: Sensitivities | None
    _flat: Estimate  # the same derivatives in one array, with their doubts

    @staticmethod
    def _shaped_like(subject: tuple[Any, ...], price: Estimate, flat: Estimate) -> "Greeks":
        """``subject`` is the model, and the product too if its terms are among the derivatives."""
        leaves, structure = jax.tree.flatten(subject)
        shapes, arrays = tuple(map(np.shape, leaves)), (flat.value, flat.stderr)
        # A program is the faster, but lists and terms would need a new one for each length.
        if is_traced(arrays) or (len(subject) == 1 and flat.value.ndim == 1):
            parts = _compiled_parts(arrays, shapes)
        else:
            parts = jax.device_put(_parts(map(np.asarray, arrays), shapes))
        value, stderr = (jax.tree.unflatten(structure, part) for part in parts)
        terms = Sensitivities(value[1], stderr[1]) if len(subject) > 1 else None
        return Greeks(price, value[0], stderr[0], terms, flat)

    def _subject(self) -> tuple[Any, ...]:
        shaped = (self.value,) if self.terms is None else (self.value, self.terms.value)
        return jax.tree.map(lambda x: hosted(x)[(0,) * self.price.value.ndim], shaped)

    @property
    def paths(self) -> int:
        return self.price.paths

    @property
    def flags(self) -> Array:
        """The ``Doubt`` bits of the price and all its derivatives, shaped like the price."""
        return self._summary().flags

    @property
    def doubtful(self) -> Array:
        return self._summary().doubtful

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._summary().warnings

    def _summary(self) -> Estimate:
        """The price, carrying the doubts of its derivatives."""
        price, flat = self.price, self._flat
        xp = jnp if is_traced((price.flags, flat.flags)) else np
        flags = hosted(price.flags) | xp.bitwise_or.reduce(hosted(flat.flags), axis=-1)
        nonfinite = xp.maximum(hosted(price.nonfinite), hosted(flat.nonfinite).max(-1))
        return dataclasses.replace(price, flags=placed(flags), nonfinite=placed(nonfinite))

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The confidence intervals' lower and upper ends, each shaped like the model."""
        return interval_of(self.value, self.stderr, level, self.price.replicates)

    @property
    def labels(self) -> tuple[str, ...]:
        """The name of each derivative, such as ``"vol"``, ``"forwards[3]"``, ``"terms.strike"``."""
        return parameter_labels(self._subject())

    def to_frame(self) -> Any:
        """A pandas frame of ``value`` and ``stderr``: the price, then each derivative by its label.

        For a list of products, the index has a first level over the list.
        """
        columns = (
            np.concatenate(
                [np.asarray(getattr(self.price, name))[..., None], getattr(self._flat, name)], -1
            )
            for name in ("value", "stderr")
        )
        return as_frame([*map(range, self.price.value.shape), ["price", *self.labels]], *columns)

    def _rows(self) -> list[tuple[str, float, float]]:
        parts: list[tuple[str, Any]] = [("price", self.price), ("", self), ("terms", self.terms)]
        return [
            (name, value, error)
            for prefix, part in parts
            if part is not None
            for (name, value), (_, error) in zip(
                labelled(part.value, prefix), labelled(part.stderr), strict=True
            )
        ]

    def __repr__(self) -> str:
        if not is_printable(self):
            return eqx.tree_pformat(self)
        rows = [[name, *format_with_error(value, error)] for name, value, error in self._rows()]
        table = format_table(["", "value", "stderr"], rows)
        return "\n".join([table, *footer(self.paths, self.warnings)])
