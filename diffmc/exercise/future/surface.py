"""A value on one date, as a function of the state.

Polynomials are fitted over all paths. In each bin of the state's first entry, a few more terms then
take up what they leave. Tables are looked up here, where an exercise rule goes through its bins one
by one: that is somewhat slower to run, and several times sooner to compile.
"""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from diffmc.core.arrays import matmul, nonzero, take_rows
from diffmc.exercise.regressions import (
    Basis,
    Mask,
    Paths,
    Regression,
    bin_edges,
    regress,
    regress_in_bins,
    squashed,
)

_BINS = 20
_REACH = {1: 32, 2: 8, 3: 4, 4: 2, 5: 1}  # for each degree, how many leading entries have it
_ECHO = 0.9995  # neighbouring rates are nearly alike, and a value may hang on their difference
_TINY = 1e-30


def _polynomials(x: Float[Array, " state"]) -> Float[Array, " terms"]:
    terms = [
        term + (len(x),) * (len(_REACH) - degree)
        for degree, count in [(0, 0), *_REACH.items()]
        for term in itertools.combinations_with_replacement(range(min(count, len(x))), degree)
    ]
    y = jnp.append(squashed(x), 1)
    first, *others = (y[column] for column in np.transpose(terms))
    for factor in others:
        first *= factor
    return first


def value_of(fit: Regression, basis: Basis, state: Array) -> Array:
    return fit.floor + matmul(fit.coefficients, basis((state - fit.centre) / fit.spread))


def _place(edges: Array, x: Array) -> tuple[Array, Array]:
    """The bin, and how far along it, from 0 to 1."""
    x = jnp.minimum(x.astype(np.float32), edges[-1])  # as the edges were rounded
    index = (x > edges[1:-1]).sum(dtype=np.int32)
    start, end = take_rows(edges, index), take_rows(edges, index + 1)
    return index, jnp.clip((x - start) / jnp.where(end > start, end - start, jnp.inf), 0, 1)


def _in_bin(coefficients: Array, index: Array, terms: list[Array]) -> Array:
    products = (take_rows(row, index) * x for row, x in zip(coefficients, terms, strict=True))
    return sum(products, jnp.zeros(()))


class Surface(eqx.Module):
    """It is kept within the ``limits`` of the realised values."""

    overall: Regression
    edges: Float[Array, "*fits bins+1"]
    coefficients: Float[Array, "*fits terms bins"]
    limits: Float[Array, "*fits 2"]

    def __call__(self, state: Array) -> Array:
        index, along = _place(self.edges, state[0])
        rough = value_of(self.overall, _polynomials, state)
        return self._refined(rough, index, _terms(self.overall, along, rough, state))

    def _refined(self, rough: Array, index: Array, terms: list[Array]) -> Array:
        return jnp.clip(rough + _in_bin(self.coefficients, index, terms), *self.limits)


def _terms(overall: Regression, along: Array, rough: Array, state: Array) -> list[Array]:
    terms = [jnp.ones_like(along), along, rough - overall.floor]
    if len(state) == 1:
        return terms
    second = squashed((state[1] - overall.centre[1]) / overall.spread[1])
    return [*terms, second, second**2]


def _limits(realised: Paths, used: Mask) -> Array:
    """What can only pay is worth more than nothing, however little."""
    signs = np.array([1.0, -1.0])
    ends = jnp.where(used.any(), jnp.where(used, signs[:, None] * realised, jnp.inf).min(1), 0)
    return signs * (ends + _TINY * (ends == 0) * (ends[::-1] < 0))


def fit_surface(
    state: Array, target: Paths, realised: Paths, shocks: list[Paths], used: Mask, own: int
) -> tuple[Surface, Paths, Paths]:
    """From the used ones of the first ``own`` paths. Also every path's value, and its hedge.

    ``target`` is what is ``realised``, less later hedges. The ``shocks`` have means of zero.
    """
    counts = used[:own]
    edges = bin_edges(state[0, :own], counts, _BINS)
    index, along = jax.vmap(_place, (None, 0))(edges, state[0])

    def binned(terms: list[Paths], target: Paths) -> Array:
        firsts = [term[:own] for term in terms]
        return regress_in_bins(firsts, target[:own], 1.0 * counts, index[:own], _BINS)[0]

    mean = jnp.where(counts, target[:own], 0).sum() / nonzero(counts.sum())
    hedges = [shocks[0] * along, *shocks]
    ratios = binned([jnp.ones_like(along), along, *hedges], target - mean)[2:]
    hedge = jnp.where(used, _in_bin(ratios, index, hedges), 0)
    target -= hedge

    overall, _, enough = regress(_polynomials, state[:, :own], target[:own] - mean, counts, _ECHO)
    overall = Regression(overall.centre, overall.spread, enough * overall.coefficients, mean)
    rough = jax.vmap(lambda x: value_of(overall, _polynomials, x), -1)(state)
    terms = _terms(overall, along, rough, state)
    fit = Surface(overall, edges, binned(terms, target - rough), _limits(realised[:own], counts))
    return fit, fit._refined(rough, index, terms), hedge
