"""A motion beside a Hull-White short rate, whose normals come after the motion's.

With ``I`` the interest beyond today's curve, a deflator is ``P(t) exp(−I)``, and a spot that earns
the rate is ``exp(I)`` times what it would have been. Only the spot's own normal is correlated with
the rate, so any stochastic vol is independent of it.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from diffmc.core.arrays import numpy_for
from diffmc.core.checked import Bounds, Rule
from diffmc.core.curve import Curve, as_rate
from diffmc.core.grid import TimeGrid
from diffmc.core.inputs import Numbers, as_array, concrete
from diffmc.core.model import Normals
from diffmc.core.piecewise import Piecewise
from diffmc.core.special import safe_sqrt
from diffmc.models.correlation import as_matrix, is_singular, root
from diffmc.models.hull_white import HullWhite
from diffmc.models.paths.forwards import on_the_clock
from diffmc.models.paths.motion import Brownian, FineNormals, Motion, Path, combined

ShortRate = Array | Curve | HullWhite

_SLACK = 1e-6


def correlation_field() -> Any:
    """Declare ``rate_correlation``, which is None unless the rate is random."""
    bounds = Bounds(ranks=(0, 1, 2), at_least=-1, at_most=1)
    return eqx.field(default=None, kw_only=True, metadata={"bounds": bounds})


def as_short_rate(rate: Numbers | ShortRate) -> ShortRate:
    return rate if isinstance(rate, HullWhite) else as_rate("rate", rate)


def as_rate_and_correlation(
    rate: Numbers | ShortRate, correlation: Numbers | None
) -> tuple[ShortRate, Array | None]:
    if isinstance(rate, HullWhite):
        return rate, as_array("rate_correlation", 0.0 if correlation is None else correlation)
    if correlation is not None and not (isinstance(correlation, float) and correlation == 0):
        given = concrete(as_array("rate_correlation", correlation))
        if given is None or given.any():
            raise ValueError("rate_correlation needs a random rate, such as rate=HullWhite(…)")
    return as_rate("rate", rate), None


def factors_of(rate: Any) -> int:
    return 2 * rate._size if isinstance(rate, HullWhite) else 0


def by_asset(correlation: Any, assets: int | None, rate: HullWhite) -> Any:
    """``rate_correlation`` with a row for each asset, and a column for each factor of the rate."""
    shape = assets or 1, rate._size
    allowed = [(), shape[1:]] if assets is None else [(), shape[:1], shape]
    if correlation.shape not in allowed:
        raise ValueError(
            f"rate_correlation must have one of the shapes {allowed}, for {shape[0]} asset(s) and "
            f"a rate of {shape[1]} factor(s); got shape {correlation.shape}"
        )
    by_row = assets is not None and correlation.ndim == 1
    return numpy_for(correlation).broadcast_to(
        correlation[:, None] if by_row else correlation, shape
    )


def explained(correlations: Float[Array, "assets factors"], rate: HullWhite) -> Any:
    """The covariance of the parts of the spots' Brownian motions that the rate accounts for."""
    xp, own = numpy_for(correlations, rate.correlation), as_matrix(rate.correlation, rate._size)
    slack = 16 * np.finfo(correlations.dtype).eps * np.eye(len(own))
    return correlations @ xp.linalg.solve(own + slack, correlations.T)


def possible(free: Any, correlations: Any, rate: HullWhite) -> Iterator[Rule]:
    """``free`` is the covariance of the parts of the spots that the rate may be correlated with."""
    left = free - explained(correlations, rate)
    xp = numpy_for(left)
    least = xp.linalg.eigvalsh(xp.nan_to_num(left if xp is np else lax.stop_gradient(left)))[0]
    allowed = "≥ 0. As it is, rate_correlation is impossible beside the other correlations"
    yield Rule("the variance that the rate leaves to the spots", least, least >= -_SLACK, allowed)


def added_vol(rate: HullWhite, correlations: Any, vol: Any, horizon: Any) -> Any:
    """About how much the rate adds to the vol of a forward price. Known values compile nothing."""
    xp = numpy_for(*jax.tree.leaves((rate, correlations, vol, horizon)))
    times, vols = horizon * (np.arange(32)[:, None] + 0.5) / 32, rate.vol
    if isinstance(vols, Piecewise):
        pieces = (times > xp.asarray(vols._knots, float)[None]).sum(1)
        vols = xp.asarray(vols.values)[pieces].reshape(len(times), -1)
    reversion = xp.where(abs(rate.reversion) < 1e-4, 1e-4, rate.reversion)
    loadings = -vols * xp.expm1(reversion * (times - horizon)) / reversion
    between = as_matrix(rate.correlation, rate._size)
    own = (loadings[:, :, None] * loadings[:, None] * between).sum((1, 2))
    added = (own + 2 * vol * (loadings * correlations).sum(1)).mean()
    return xp.sqrt(abs(vol**2 + added)) - vol


def stacked(values: Sequence[Any]) -> Any:
    return numpy_for(*values).stack(values)


def discounted(
    motion: Motion, rate: HullWhite, correlations: Array, grid: TimeGrid, *, earns: bool
) -> Motion:
    """``earns`` says whether the spot grows at the rate.

    If it does, a motion with a ``start`` is handed each step's excess as one more normal.
    """
    factors, size, (spots, own) = motion.factors, rate._size, motion.brownian
    width, (process, run) = own.shape[1], rate._process([], grid)
    whitened = jnp.linalg.solve(root(rate.correlation, size), correlations.T).T
    known = motion.brownian.on_own(whitened[None])
    left: Any = np.eye(len(own)) - (known[:, :, None] * known[:, None]).sum(-1)
    slack = 16 * len(own) * jnp.finfo(left.dtype).eps * np.eye(len(own))
    share = safe_sqrt(left) if len(own) == 1 else jnp.linalg.cholesky(left + slack)

    def einsum(*arguments: Any) -> Array:
        return jnp.einsum(*arguments, precision="highest")

    # The motion's leading normals are these two matrices times themselves and the rate's.
    kept = np.eye(width) + einsum("ik,sij,jl->skl", own, share - np.eye(len(own)), own)
    taken = einsum("ik,sij->skj", own, known)

    def move(coefficients: PyTree, z: Normals, fine: FineNormals | None) -> Path:
        inner, process, today, kept, taken, known, share = coefficients

        def correlated(z: Array) -> Array:
            leading = combined(kept, z) + combined(taken, z[..., factors:, :])
            return jnp.concatenate([leading, z[..., width:factors, :]], -2)

        def restated(loadings: Array) -> Array:
            """On the normals that this motion takes."""
            if loadings.shape[-2] < width:
                return loadings
            first, last = (combined(x.swapaxes(1, 2), loadings) for x in (kept, taken))
            pad = [(0, 0)] * (loadings.ndim - 2) + [(0, factors - loadings.shape[-2]), (0, 0)]
            rest = jnp.pad(loadings[..., width:, :], pad)
            rest = jnp.broadcast_to(rest, (*rest.shape[:-1], first.shape[-1]))
            return jnp.concatenate([first, rest, last], -2)

        _, excess, rate_factors = run(process, z[:, factors:])
        each, normals = jnp.diff(excess, axis=0, prepend=0), correlated(z)
        if earns and motion.start is not None:
            normals = jnp.concatenate([normals, each[:, None]], 1)
        path = motion.move(inner, normals, None if fine is None else correlated(fine))
        if earns and motion.start is None:
            path = path._replace(x=path.x + (excess if path.x.ndim == 2 else excess[:, None]))
        return path.given(combined(known, z[:, factors:])[:, 0], share[:, 0, 0])._replace(
            loadings=restated(path.loadings),
            midway=None if path.midway is None else restated(path.midway),
            centre=None,
            interest=today + each,
            rate_factors=tuple(rate_factors),
        )

    today, traits = jnp.diff(on_the_clock(rate.rate, grid)), motion.traits
    edge = (jnp.diagonal(share, 0, 1, 2) ** 2 < _SLACK).any() & (correlations != 0).any()
    unseen = jnp.zeros((*spots.shape[:2], factors - width))
    loadings = [einsum("sik,skj->sij", spots, x) for x in (kept, taken)]
    return motion._replace(
        factors=factors + 2 * size,
        coefficients=(motion.coefficients, process, today, kept, taken, known, share),
        move=move,
        traits=traits._replace(
            random=jnp.asarray(traits.random) | (process[0].shocks != 0).any(),
            state=traits.state + size + 1,
            on_a_bound=edge | is_singular(rate.correlation, size) | traits.on_a_bound,
            density=False,
        ),
        brownian=Brownian(
            jnp.concatenate([loadings[0], unseen, loadings[1]], 2),
            jnp.pad(own, ((0, 0), (0, factors + size - width))),
        ),
    )
