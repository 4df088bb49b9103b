"""Least squares on the paths' states at one date: over all of them, or in bins of one entry.

A fit takes arrays whose last axis runs over the paths. What it returns is then read on one path.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from diffmc.core.arrays import matmul, nonzero

Basis = Callable[[Float[Array, " state"]], Float[Array, " terms"]]
Paths = Float[Array, " paths"]
Mask = Bool[Array, " paths"]

_LEADING_DEGREE = 5
_MIXED = 6  # the entries of the state that have products with each other
_CUBIC = 4  # and those that have products of three
_REACH = 4.0  # standardised states level off at this many deviations, where polynomials run wild
_ECHO = 0.995  # a correlation
_PATHS_A_TERM = 2  # the least for a regression to be used
_ROUGH = jnp.float32  # bins need few digits, and are twice as fast in single precision
_FILL = 4  # n paths fill √n / 4 bins, which balances a line's noise against its misfit


def squashed(x: Array) -> Array:
    return x / jnp.sqrt(_REACH**2 + x * x)


def default_basis(x: Float[Array, " state"]) -> Float[Array, " terms"]:
    """Chebyshev polynomials in the first entry, and low-order products of the leading few."""
    y = squashed(x)
    powers = [jnp.ones(()), y[0]]
    for _ in range(_LEADING_DEGREE - 1):
        powers.append(2 * y[0] * powers[-1] - powers[-2])
    products = [
        _product(y, term)
        for degree, count in [(1, len(x)), (2, _MIXED), (3, _CUBIC)]
        for term in itertools.combinations_with_replacement(range(min(count, len(x))), degree)
        if any(term)
    ]
    products += [y[i] * y[j] for i in range(_MIXED, len(x)) for j in range(2)]
    return jnp.stack(powers + products)


def _product(y: Array, term: tuple[int, ...]) -> Array:
    return y[term[0]] * _product(y, term[1:]) if len(term) > 1 else y[term[0]]


class Regression(eqx.Module):
    """How the state is standardised, and a function of it in some basis."""

    centre: Float[Array, "*dates state"]
    spread: Float[Array, "*dates state"]
    coefficients: Float[Array, "*dates terms"]
    floor: Float[Array, "*dates"]  # added to what the coefficients give

    def __call__(self, basis: Basis, state: Array) -> Array:
        terms = basis((state - self.centre) / self.spread)
        return self.floor + sum(terms[i] * self.coefficients[i] for i in range(len(terms)))


def regress(
    basis: Basis,
    states: Float[Array, "state paths"],
    target: Paths,
    used: Mask,
    echo: float = _ECHO,
) -> tuple[Regression, Paths, Array]:
    """The fit, its values on the used paths, and whether there were enough of those.

    An entry whose correlation with the first is beyond ``echo`` is left out.
    """
    count = jnp.maximum(used.sum(), 1)
    centre = jnp.where(used, states, 0).sum(1) / count
    gaps = jnp.where(used, states - centre[:, None], 0)
    spread = jnp.sqrt((gaps**2).sum(1) / count)
    # An entry that only echoes the first would make the fit wild under other parameters.
    echoes = abs(matmul(gaps, gaps[0])) / count > echo * spread * spread[0]
    varies = (spread > 1e-6 * abs(centre)) & ~echoes.at[0].set(False)
    spread = jnp.where(varies, spread, jnp.inf)
    terms = jax.vmap(basis, -1, -1)(gaps / spread[:, None]) * used[None]

    # The normal equations are scaled, and solved without what rounding cannot resolve.
    gram = jnp.einsum("ip,jp->ij", terms, terms, precision="highest")
    size = jnp.sqrt(jnp.diag(gram))
    size = jnp.where(size > 0, size, 1)
    cutoff = 100 * float(jnp.finfo(gram.dtype).eps)
    inverse = jnp.linalg.pinv(gram / jnp.outer(size, size), rtol=cutoff, hermitian=True)
    coefficients = matmul(inverse, matmul(terms, jnp.where(used, target, 0)) / size) / size
    fit = Regression(centre, spread, coefficients, jnp.zeros(()))
    return fit, matmul(coefficients, terms), count >= _PATHS_A_TERM * len(terms)


def shocks_along(direction: Array, moves: Float[Array, "factors paths"]) -> list[Paths]:
    """Hedges of mean zero: the standard normal along a direction, and its square less 1."""
    length = jnp.linalg.norm(direction)
    normal = matmul(direction / nonzero(length), moves)
    return [normal, normal**2 - (length > 0)]


class Place(NamedTuple):
    """A bin, and how far along it a value lies, from 0 to 1."""

    bin: Float[Array, "*paths"]
    along: Float[Array, "*paths"]


def bin_edges(x: Paths, used: Mask, bins: int) -> Float[Array, " bins+1"]:
    """From the least to the greatest of the used values, at quantiles that crowd into the tails.

    With few used paths, the last bins are left empty.
    """
    # Sorting is slow, so the quantiles are those of the first used path in each of a few groups.
    groups = max(bins**2 // 2, 128)
    x = x.astype(_ROUGH)
    values = jnp.where(used, x, jnp.inf)
    values = jnp.pad(values, (0, -len(x) % groups), constant_values=jnp.inf).reshape(-1, groups)
    first = jnp.where(values < jnp.inf, np.arange(len(values))[:, None], len(values) - 1).min(0)
    ranked = jnp.sort(jnp.take_along_axis(values, first[None], 0)[0], stable=False)
    filled = jnp.clip(jnp.round(jnp.sqrt(used.sum()) / _FILL), 1, bins)
    levels = jnp.sin(np.pi / 2 * jnp.arange(1, bins) / filled) ** 2
    inner = ranked[(levels * (ranked < jnp.inf).sum()).astype(int)]
    low, high = values.min(), jnp.where(used, x, -jnp.inf).max()
    inner = jnp.where(np.arange(1, bins) < filled, jnp.minimum(inner, high), high)
    return jnp.where(used.any(), jnp.concatenate([low[None], inner, high[None]]), 0).astype(float)


def place(edges: Float[Array, " bins+1"], x: Array) -> Place:
    """A value beyond the edges is held at the nearest, so that no fit is extrapolated.

    Going through all bins is faster than searching them.
    """
    edges = edges.astype(_ROUGH)
    x = jnp.minimum(x.astype(_ROUGH), edges[-1])
    index, start, width = jnp.zeros_like(x), edges[0], edges[1] - edges[0]
    for number in range(1, len(edges) - 1):
        beyond, own = x > edges[number], edges[number + 1] - edges[number]
        index = jnp.where(beyond, number, index)
        start, width = jnp.where(beyond, edges[number], start), jnp.where(beyond, own, width)
    return Place(index, jnp.where(width > 0, jnp.clip((x - start) / width, 0, 1), 0))


def in_bins(coefficients: Float[Array, "terms bins"], index: Array, terms: list[Array]) -> Array:
    """A binned fit's value."""

    def own(row: Array) -> Array:
        value = row[0]
        for number in range(1, len(row)):
            value = jnp.where(index == number, row[number], value)
        return value

    pairs = zip(coefficients.astype(_ROUGH), terms, strict=True)
    return sum((own(row) * term for row, term in pairs), jnp.zeros(()))


def regress_in_bins(
    terms: list[Paths], target: Paths, weight: Paths, index: Paths, bins: int
) -> tuple[Float[Array, "terms bins"], Float[Array, " bins"]]:
    """Each bin's coefficients and the standard error of its mean, infinite if it has few paths.

    The first term is 1. Paths of zero weight are left out.
    """
    size, columns = (
        len(terms),
        [jnp.where(weight > 0, weight * x, 0).astype(_ROUGH) for x in (*terms, target)],
    )
    first, second = np.triu_indices(size + 1)

    def side_by_side(which: np.ndarray) -> Array:
        """Those columns, and a last one that counts. Selecting is much faster than stacking."""
        result = (weight > 0)[:, None].astype(_ROUGH)
        for i, column in enumerate(columns):
            result = jnp.where(np.append(which == i, False)[None], column[:, None], result)
        return result

    products = side_by_side(first) * side_by_side(second)
    sums = jax.ops.segment_sum(products, index.astype(jnp.int32), bins).astype(float)
    pairs = np.zeros((size + 1, size + 1), int)
    pairs[first, second] = pairs[second, first] = np.arange(len(first))
    gram, moments, count = sums[:, pairs[:-1, :-1]], sums[:, pairs[-1, :-1]], sums[:, -1]
    # A slight ridge settles terms that are zero or alike, as when all paths share one state.
    diagonal = jnp.diagonal(gram, axis1=1, axis2=2)
    ridge = jnp.where(diagonal > 0, float(jnp.finfo(_ROUGH).eps) ** 0.7 * diagonal, 1)
    ridged = gram + ridge[:, None] * np.eye(size)[None]
    coefficients = jnp.linalg.solve(ridged, moments[..., None])[..., 0]
    enough = count >= _PATHS_A_TERM * size
    unexplained = jnp.maximum(sums[:, -2] - (coefficients * moments).sum(1), 0)
    error = jnp.sqrt(unexplained / (count - size) / ridged[:, 0, 0])
    return jnp.where(enough[None], coefficients.T, 0), jnp.where(enough, error, jnp.inf)
