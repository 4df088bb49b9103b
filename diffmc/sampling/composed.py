"""Samplers made of three independent parts: points, a rotation and a proposal."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.doubts import EXPLANATIONS, Doubt
from diffmc.core.estimate import is_printable
from diffmc.sampling.proposals import Proposal
from diffmc.sampling.random import Key
from diffmc.sampling.rotations import Columns, Rotation
from diffmc.sampling.sampler import Block, Draws, Layout, Sampler, Space, check_dimension


class Composed(Sampler):
    """The points pass through each of the rotations in turn, and then through the proposal."""

    points: Sampler
    rotations: tuple[Rotation, ...]
    proposal: Proposal | None

    @property
    def weighted(self) -> bool:
        return self.proposal is not None

    def layout(self, paths: int) -> Layout:
        return self.points.layout(paths)

    def _rotated(self, space: Space, x: Columns) -> Columns:
        for rotation in self.rotations:
            x = rotation(space, x)
        return x

    def _transformed(self, space: Space, x: Columns) -> tuple[Columns, Array | None]:
        """The draws that some points become, and their log weights."""
        if self.proposal is None:
            return self._rotated(space, x), None
        z = self.proposal._sample(x, lambda y: self._rotated(space, y))
        return z, self.proposal._log_weight(z)

    def draw(self, key: Key, space: Space, block: Block) -> Draws:
        x = self.points.draw(key, space, block).z
        if space.dim == 0:
            return Draws(x)
        # Fused with the reshape, the points' loop is not vectorised, and takes four times as long.
        columns = lax.optimization_barrier(x).reshape(space.dim, -1)
        z, log_weight = self._transformed(space, columns)
        return Draws(
            z.reshape(x.shape), None if log_weight is None else log_weight.reshape(block.shape)
        )


class Preset(Sampler):
    """A sampler whose parts depend on the problem, and are put together by ``ready``."""

    def draw(self, key: Key, space: Space, block: Block) -> Draws:
        return self.ready(space).draw(key, space, block)


class FittedSampler(Composed):
    """A sampler that ``fit`` has tuned to a problem. It suits any problem of the same dimension.

    Attributes:
        method: The recipe's name.
        dim: The dimension.
        variance_ratio: Plain sampling's variance over this sampler's, on fresh pilot draws; for a
            list of products, the least. Strata are not counted in it.
        direction: The unit vector that is stratified, or that leads the Sobol points; or None.
        counts: How many evaluations the fit took, by kind.
        flags: The ``Doubt`` bits of the fit. Every estimate made with it inherits them.
    """

    variance_ratio: Array
    direction: Array | None
    counts: dict[str, Array]
    flags: Array
    method: str = eqx.field(static=True)
    dim: int = eqx.field(static=True)

    @property
    def shift(self) -> Any:
        """The proposal's drift, shaped ``(dim,)`` or, for a mixture, ``(components, dim)``."""
        return self.proposal.shift  # type: ignore[union-attr]

    @property
    def _dimension(self) -> int:
        return self.dim

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(EXPLANATIONS[doubt] for doubt in Doubt(int(self.flags)))

    def ready(self, space: Space) -> Sampler:
        check_dimension(f"the fitted {self.method} sampler", self.dim, space)
        return self

    def _description(self) -> str:
        name = "no proposal" if self.proposal is None else type(self.proposal).__name__
        if hasattr(self.proposal, "shift"):
            lengths = np.atleast_1d(np.linalg.norm(self.shift, axis=-1))
            name += f" of length {', '.join(f'{length:.3g}' for length in lengths)}"
        size = self.points.layout(1).size
        return name + (f", with {size} strata" if size > 1 else "")

    def __repr__(self) -> str:
        if not is_printable(self):
            return eqx.tree_pformat(self)
        work = ", ".join(f"{int(count):,} {kind}" for kind, count in self.counts.items())
        lines = [
            f"{self.method} fitted in dimension {self.dim}: {self._description()}",
            f"expected variance ratio {float(self.variance_ratio):,.3g}; the fit took {work}",
        ]
        return "\n".join([*lines, *(f"warning: {message}" for message in self.warnings)])


def fit_doubts(sampler: Sampler) -> Array:
    return jnp.asarray(sampler.flags if isinstance(sampler, FittedSampler) else 0, jnp.int32)


def proposal_of(sampler: Sampler, space: Space) -> Proposal | None:
    """The density that it draws from, if that is known and is not the standard normal."""
    ready = sampler.ready(space) if sampler.weighted else None
    return ready.proposal if isinstance(ready, Composed) else None
