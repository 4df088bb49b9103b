"""What ``greeks`` returns."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from diffmc.core.estimate import Estimate, footer, is_printable, student_factor
from diffmc.core.tables import format_table, format_with_error, labelled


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

    @property
    def paths(self) -> int:
        return self.price.paths

    @property
    def flags(self) -> Array:
        """The ``Doubt`` bits of the price and all its derivatives, shaped like the price."""
        return self.price.flags | jnp.bitwise_or.reduce(self._flat.flags, axis=-1)

    @property
    def doubtful(self) -> Array:
        return self.flags != 0

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple((self._summary()._explain() | self.price._explain()).values())

    def _summary(self) -> Estimate:
        """The price, carrying the doubts of its derivatives."""
        worst = self._flat.nonfinite.max(-1)
        return eqx.tree_at(lambda e: (e.flags, e.nonfinite), self.price, (self.flags, worst))

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The confidence intervals' lower and upper ends, each shaped like the model."""
        factor = student_factor(level, self.price.replicates)
        return (
            jax.tree.map(lambda x, error: x - factor * error, self.value, self.stderr),
            jax.tree.map(lambda x, error: x + factor * error, self.value, self.stderr),
        )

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
