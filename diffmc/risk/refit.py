"""Second derivatives where a policy moves with the parameters.

A path's first derivatives may hold the policy fixed, since the value is stationary in it. Its
second may not. So each column is a central difference of adjoint gradients, with the policy fitted
again on either side, on the same normals. The run is split into groups that each have their own
fits, and the error comes from their spread, so it counts the noise of the fits too.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from diffmc.core.arrays import numpy_for
from diffmc.core.checked import limits_of
from diffmc.core.estimate import Estimate
from diffmc.core.inputs import hosted, is_traced, placed
from diffmc.core.modules import edited
from diffmc.core.product import Exercised
from diffmc.engine.estimate import Settings, estimates
from diffmc.engine.plan.contract import Discounted
from diffmc.engine.programs.compiled import constant
from diffmc.engine.programs.host import TRACED, timer
from diffmc.engine.run.jobs import Gradient
from diffmc.engine.run.pathwise import differentiated
from diffmc.engine.run.run import as_paths
from diffmc.sampling.plain import Plain
from diffmc.sampling.random import Stream, as_key, stream_key
from diffmc.sampling.sobol import Sobol

_GROUPS = 8
_LEAST_PILOT = 2**15  # a group's is half the product's own, down to this
_SHARE = 0.1  # of the deviation of a path's value, by which a step moves it
_WIDEST, _FLOOR = 0.07, 0.04  # a step's share of its parameter, whose size counts as at least this
_TRIAL_PATHS = 4096


def moves_with_parameters(contract: Discounted) -> bool:
    return any(option._needs_fit(contract.model) for option in contract.exercised)


def _for_a_group(contract: Discounted) -> Discounted:
    def smaller(node: Any) -> Any:
        if not isinstance(node, Exercised) or not hasattr(node, "pilot"):
            return node
        return edited(node, pilot=max(node.pilot // 2, min(node.pilot, _LEAST_PILOT)))

    product = jax.tree.map(smaller, contract.product, is_leaf=lambda x: isinstance(x, Exercised))
    return contract.of(product)


def _each(fn: Callable[[Any], Any], rows: Any, traced: bool) -> Any:
    if traced:
        return lax.map(fn, rows)
    found = [jax.tree.map(np.asarray, fn(row)) for row in zip(*rows, strict=True)]
    return jax.tree.map(lambda *x: np.stack(x), *found)


class Refitted:
    """The Hessian in the parameters ``places``, or that times ``along``."""

    def __init__(
        self, contract: Discounted, terms: bool, places: np.ndarray, along: Array | None
    ) -> None:
        self._contract, self._job = _for_a_group(contract), Gradient("adjoint", terms)
        self._where = functools.partial(differentiated, terms=terms)
        parameters, self._unravel = ravel_pytree(self._where(self._contract))
        self._parameters, self._places = hosted(parameters), places
        self._rows = np.eye(len(parameters))[places]
        self._columns = self._rows if along is None else hosted(along)[None] @ self._rows

    def _at(self, parameters: Any) -> Discounted:
        return eqx.tree_at(self._where, self._contract, self._unravel(parameters))

    def _steps(self, given: Any, settings: Settings) -> Any:
        """For each parameter, where the user has given none: wide, since exercise is a jump."""
        trial = Settings(settings.key, _TRIAL_PATHS, Plain(), None, settings.chunk_size, None)
        found = constant(estimates(self._job, constant(self._contract), trial))
        value, risk, here = found["value"], found["risk"], constant(self._parameters)
        spread, slope, noise = map(hosted, (value.stderr, risk.value, risk.stderr))
        xp = numpy_for(spread, slope, given, here)
        typical = xp.sqrt(slope**2 / _TRIAL_PATHS + noise**2).reshape(-1, len(here))
        natural = _SHARE * spread.reshape(-1, 1) / xp.maximum(typical, 1e-30)
        widest = _WIDEST * xp.maximum(abs(here), _FLOOR)
        natural = xp.where(natural > 0, natural, widest / 100).min(0)
        return xp.where(given > 0, given, xp.clip(natural, widest / 100, widest))

    def _offsets(self, steps: Any) -> Any:
        """How far up and down each column goes. Near a bound it goes further the other way."""
        here, columns = constant(self._parameters), constant(self._columns)
        xp, shapes = numpy_for(here, columns, steps), self._where(self._contract)
        low, high = limits_of(jax.tree.map(lambda x: np.full(np.shape(x), 0.5), shapes))
        sizes = xp.maximum(abs(columns), 1e-30)
        wanted = xp.where(columns.any(1), (steps / sizes).min(1), 1)
        rooms = (xp.where(sign * columns > 0, high - here, here - low) for sign in (1, -1))
        reach = (xp.where(columns != 0, room / sizes, np.inf).min(1) for room in rooms)
        return xp.stack(
            [sign * xp.minimum(wanted, x / 2) for sign, x in zip((1, -1), reach, strict=True)]
        )

    def _group(self, settings: Settings, offsets: Any, traced: bool, row: Any) -> Estimate:
        key = stream_key(stream_key(as_key(settings.key), Stream.PARTS.value), row[0])
        points = self._parameters + offsets[..., None] * self._columns

        def gradient(point: Any) -> Estimate:
            return estimates(self._job, self._at(point[0]), settings._replace(key=key))["risk"]

        return _each(gradient, (points.reshape(-1, points.shape[-1]),), traced)

    def _pooled(self, found: Estimate, offsets: Any) -> Estimate:
        """From first axes over the groups and the points, and a last over the parameters."""
        xp, groups, columns = numpy_for(found.value), len(found.value), len(self._columns)

        def entries(x: Any) -> Any:
            sided = x[..., self._places].reshape(groups, 2, columns, *x.shape[2:-1], -1)
            return xp.moveaxis(sided, 2, -2)

        def flat(x: Any) -> Any:
            return placed(x.reshape(*x.shape[:-2], -1))

        up, down = xp.moveaxis(entries(found.value), 1, 0)
        each = (up - down) / (offsets[0] - offsets[1])[:, None]
        flags = xp.bitwise_or.reduce(entries(found.flags).reshape(-1, *each.shape[1:]), 0)
        if self._columns is self._rows:
            each, flags = (each + each.swapaxes(-1, -2)) / 2, flags | flags.swapaxes(-1, -2)
        return dataclasses.replace(
            found,
            value=flat(each.mean(0)),
            stderr=flat(each.std(0, ddof=1) / math.sqrt(groups)),
            flags=flat(flags),
            nonfinite=flat(entries(found.nonfinite).max(1).sum(0)),
            ess=flat(entries(found.ess).min(1).sum(0)),
            tail_share=flat(entries(found.tail_share).max((0, 1)) / groups),
            _source=flat(entries(found._source)[0, 0]),
            paths=found.paths * groups,
            replicates=groups,
        )

    def estimate(self, bumps: Array, settings: Settings, fields: np.ndarray) -> Estimate:
        goal, traced = (
            settings.goal,
            is_traced((self._contract, self._columns, settings.key, bumps)),
        )
        if goal is not None and traced:
            raise TypeError(TRACED)
        offsets = self._offsets(self._steps(hosted(bumps), settings))
        paths = -(-as_paths(settings.paths) // _GROUPS) if goal is None else 4 * goal.batch
        sampler = Sobol(replicates=2) if settings.sampler is None else settings.sampler
        own = settings._replace(paths=paths, sampler=sampler, goal=None)
        group = functools.partial(self._group, own, offsets, traced)
        found = _each(group, (np.arange(_GROUPS, dtype=np.uint32),), traced)
        result, is_late = (
            self._pooled(found, offsets),
            timer(goal.max_seconds if goal else math.inf),
        )
        while goal is not None:
            marked, worst = goal.marked({"risk": result}, fields)
            if worst <= 1 or is_late() or result.paths + _GROUPS * paths > goal.max_paths:
                return marked["risk"]
            numbers = np.arange(_GROUPS, dtype=np.uint32) + np.uint32(result.replicates)
            more = _each(group, (numbers,), traced)
            found = jax.tree.map(lambda *x: np.concatenate(x), found, more)
            result = self._pooled(found, offsets)
        return result
