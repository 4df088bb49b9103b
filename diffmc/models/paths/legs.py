"""Several motions on one set of normals, with their spots' Brownian motions correlated.

Each motion has independent normals ``z``, along a unit vector ``u`` of which its spot moves. Only
those components ``w = u · z`` are mixed, by the root of their correlation. So each motion keeps its
own law exactly, and whatever else it has, such as a variance, is tied to the other motions through
its own spot alone (Dimitroff, Lorenz and Szimayer, 2011).

Normals that all share, those of a random rate, already correlate the spots. The mixing then
supplies only what is left of their correlation.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from diffmc.core.arrays import nonzero
from diffmc.core.model import Normals
from diffmc.core.special import safe_sqrt
from diffmc.models.correlation import is_singular, root
from diffmc.models.paths.motion import FineNormals, Motion, Path, Traits, combined
from diffmc.models.paths.roughness import FINE, fine_root


class Moved(NamedTuple):
    """One motion's paths, and the normals that they took. Those for bridges come last."""

    path: Path
    z: Normals
    fine: FineNormals | None


class Mixing(NamedTuple):
    """With a first axis over the steps, or of length 1 if they are all alike.

    Attributes:
        units: For each motion, ``u``.
        root: Of the correlation between the components along them.
        coupling: The inverse of that correlation, less the identity.
        fine: The root for the fine noise of the rough motions, if there are several.
    """

    units: list[Float[Array, "#steps factors"]]
    root: Float[Array, "#steps legs legs"]
    coupling: Float[Array, "#steps legs legs"] | None
    fine: Float[Array, "steps rough rough"] | None


class Legs(NamedTuple):
    """A model's motions: one, or else one for each asset.

    Attributes:
        correlation: Between the spots' Brownian motions; None for a lone motion.
        shared: How many of each motion's last normals are the same for all.
    """

    motions: list[Motion]
    correlation: Array | None = None
    shared: int = 0

    @property
    def factors(self) -> int:
        return sum(motion.factors - self.shared for motion in self.motions) + self.shared

    @property
    def traits(self) -> Traits:
        if self.correlation is None:
            return self.motions[0].traits
        each: Any = Traits._make(zip(*(motion.traits for motion in self.motions), strict=True))

        def either(flags: Any) -> Array:
            return jnp.stack(flags).any()

        return Traits(
            random=either(each.random),
            state=sum(each.state),
            on_a_bound=either(each.on_a_bound) | is_singular(self._left()[1], len(self.motions)),
            unstable=either(each.unstable),
            wide_bumps=either(each.wide_bumps),
            commutative=all(each.commutative),
        )

    def _left(self) -> tuple[list[Array], Array]:
        """Each ``u``, and the correlation that the shared normals leave to be supplied."""
        size, own, common = len(self.motions), [], []
        for motion in self.motions:
            spot, ends = motion.brownian.spots[:, 0], motion.factors - self.shared
            own.append(spot[:, :ends])
            common.append(jnp.pad(spot[0, ends:], (0, motion.factors - max(ends, len(spot.T)))))
        lengths = [safe_sqrt((x**2).sum(1)) for x in own]
        units = [x / nonzero(length[:, None]) for x, length in zip(own, lengths, strict=True)]
        assert self.correlation is not None
        given = jnp.broadcast_to(self.correlation, (size, size))
        if not self.shared:
            return units, given
        loadings, scale = jnp.stack(common), nonzero(jnp.stack([x[0] for x in lengths]))
        return units, (given - (loadings[:, None] * loadings).sum(2)) / jnp.outer(scale, scale)

    def mixing(self, weighted: bool) -> Mixing | None:
        """``weighted`` says whether derivatives may come through likelihood ratios."""
        if self.correlation is None:
            return None
        (units, correlation), unit = self._left(), np.eye(len(self.motions))
        lower = root(correlation, len(unit))
        inverse = jax.scipy.linalg.cho_solve((lower, True), unit)
        fine = None
        if len(rough := self._rough) > 1:
            pairs, rho = np.ix_(rough, rough), jnp.stack([units[i][0, 0] for i in rough])
            spots, left = (
                jnp.broadcast_to(x, unit.shape)[pairs] for x in (self.correlation, correlation)
            )
            each: Any = [self.motions[i].roughness for i in rough]
            fine = fine_root(each, spots, left * jnp.outer(rho, rho))
        return Mixing(units, lower[None], (inverse - unit)[None] if weighted else None, fine)

    @property
    def _rough(self) -> list[int]:
        return [i for i, motion in enumerate(self.motions) if motion.roughness is not None]

    def moved(
        self, coefficients: PyTree, mixing: Mixing | None, z: Normals, fine: FineNormals | None
    ) -> list[Moved]:
        """Any normals beyond ``factors`` are for bridges: one for each asset."""
        each: Sequence[tuple[Any, Any]] = [(z, fine)]
        if mixing is not None:
            finer = [None] * len(self.motions) if fine is None else self._mixed(mixing, fine)
            each = list(zip(self._mixed(mixing, z), finer, strict=True))
        legs = []
        for motion, own, (z, fine) in zip(self.motions, coefficients, each, strict=True):
            used = z if z.shape[1] == motion.factors else z[:, : motion.factors]
            path = motion.move(own, used, None if fine is None else fine[:, :, : motion.factors])
            legs.append(Moved(path, z, fine))
        return legs if mixing is None else _with_common_ratios(legs, mixing)

    def _mixed(self, mixing: Mixing, z: Array) -> list[Array]:
        counts = [motion.factors - self.shared for motion in self.motions]
        ends = list(itertools.accumulate([*counts, self.shared]))
        *own, shared, spare = jnp.split(z, ends, axis=-2)
        if mixing.fine is not None:
            fine = combined(mixing.fine, jnp.stack([own[i][..., FINE, :] for i in self._rough], -2))
            for k, i in enumerate(self._rough):
                own[i] = own[i].at[..., FINE, :].set(fine[..., k, :])
        along = _along(mixing.units, own)
        wanted = combined(mixing.root, along)
        bridges = combined(mixing.root, spare) if spare.shape[-2] else spare

        def leg(i: int) -> Array:
            unit = mixing.units[i]
            change = (wanted - along)[..., i : i + 1, :]
            moved = combined(unit[:, :, None], change)
            rest = [(0, 0)] * (z.ndim - 2) + [(0, counts[i] - unit.shape[1]), (0, 0)]
            parts = own[i] + jnp.pad(moved, rest), shared, bridges[..., i : i + 1, :]
            return jnp.concatenate(parts, -2)

        return list(map(leg, range(len(own))))


def _along(units: list[Array], normals: Sequence[Array]) -> Array:
    pairs = zip(units, normals, strict=True)
    return jnp.concatenate([combined(unit[:, None], z) for unit, z in pairs], -2)


def _nudges_along(unit: Array, leg: Moved) -> Array:
    first, own = leg.path.nudges, leg.path.own_nudges
    total = jnp.zeros_like(leg.z[:, 0]) if first is None else unit[:, 0] * first
    return total if own is None else total + unit[:, 1] * own[1]


def _with_common_ratios(legs: list[Moved], mixing: Mixing) -> list[Moved]:
    """Every path gets the likelihood ratios of all, since they share their deflators.

    A motion that nudges a normal allows only for that normal's own density. What it misses is the
    change in the Gaussian copula that ties the motions together.
    """
    ratios = [leg.path.ratios for leg in legs if leg.path.ratios is not None]
    if mixing.coupling is not None and any(leg.path.nudges is not None for leg in legs):
        along = _along(mixing.units, [leg.z for leg in legs])
        nudges = jnp.stack(list(map(_nudges_along, mixing.units, legs)), 1)
        ratios.append(jnp.exp(-(nudges * combined(mixing.coupling, along + nudges / 2)).sum(1)))
    if not ratios:
        return legs
    total = jnp.stack(jnp.broadcast_arrays(*ratios)).prod(0)
    return [leg._replace(path=leg.path._replace(ratios=total)) for leg in legs]
