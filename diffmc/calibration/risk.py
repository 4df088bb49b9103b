"""A price's sensitivity to each market quote, through a calibration.

At the fit the loss's gradient ``Jᵀr`` is zero, and stays zero as the quotes ``q`` move. By the
implicit function theorem the unknowns then move by ``H⁻¹ Jᵀ √w dq``, with ``H`` the loss's Hessian.
``H`` is ``JᵀJ`` plus a term in the residuals, whose products with a vector come from differences of
the Jacobian. So nothing more is compiled, and it takes at most one product for each unknown.
"""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from diffmc.calibration.leverage.fit import PARTICLES, fit_leverage
from diffmc.calibration.residuals import Evaluation
from diffmc.calibration.result import Calibration, Local
from diffmc.calibration.solvers import loss_of, noise_loss
from diffmc.calibration.unknowns import Unknowns
from diffmc.core.doubts import DiffmcWarning, Doubt, flag, warn
from diffmc.core.estimate import Estimate
from diffmc.core.functions import UserFunction
from diffmc.core.inputs import check_type
from diffmc.core.model import Model
from diffmc.core.modules import edited
from diffmc.engine.plan.book import Priceable
from diffmc.engine.run.run import as_paths
from diffmc.market.surface import FittedSurface
from diffmc.models.heston import Heston
from diffmc.models.local_vol import LocalVol
from diffmc.risk.greeks import greeks
from diffmc.risk.merge import merge
from diffmc.risk.result import Greeks
from diffmc.sampling.problem import Recipe
from diffmc.sampling.random import Key, as_key, stream_key
from diffmc.sampling.sampler import Sampler

Run = Callable[[Model, Key], Greeks]

_RUNS = 8  # independent ones, whose spread gives the error
_MOST_PRODUCTS = 200
# The share of the risks that the solve may leave unexplained, by formula and by simulation.
_TOLERANCE, _SIMULATED_TOLERANCE = 0.01, 0.05


def _solved(
    fit: Calibration,
    found: Evaluation,
    approximate: np.ndarray,
    loads: np.ndarray,
    gradients: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """``H⁻¹ gradient @ loads`` for the runs' mean gradient, its error, and whether it is solved.

    It is by GMRES, on the system that ``approximate = (JᵀJ)⁻¹`` preconditions.
    """
    from scipy.sparse.linalg import LinearOperator, gmres

    x, (low, high), objective = fit.values, fit._bounds, fit._objective
    # A simulated Jacobian has kinks, so its differences must be wide.
    share = 0.03 if objective.run is not None else float(jnp.finfo(float).eps) ** (1 / 3)
    size, evaluate = objective.unknowns.sizes(x), objective.evaluator()

    tried, added = [np.zeros(len(x))], [np.zeros(len(x))]

    def times_hessian(u: np.ndarray) -> np.ndarray:
        v = np.ravel(u) * size
        if not v.any() or not np.isfinite(v).all():
            return u
        with np.errstate(divide="ignore", invalid="ignore"):
            step = np.nanmin(np.minimum(share * size, np.minimum(x - low, high - x) / 2) / abs(v))
        up, down = (evaluate(x + sign * step * v).jacobian for sign in (1, -1))
        extra = approximate @ ((up - down).T @ found.residuals) / (2 * step) / size
        if np.isfinite(extra).all():
            tried.append(v / size / np.linalg.norm(u))
            added.append(extra / np.linalg.norm(u))
        return v / size + extra

    firsts, loads = gradients @ approximate / size, size[:, None] * loads
    solution = first = firsts.mean(0)
    noise, solved = noise_loss(found, np.asarray(objective.weights)), True
    if loss_of(found) > noise:  # otherwise the residuals' term is only noise
        operator = LinearOperator((len(x),) * 2, times_hessian, dtype=float)
        solution, failed = gmres(operator, first, rtol=1e-4, restart=_MOST_PRODUCTS, maxiter=1)
        if failed:
            # Differences are not quite linear, so the risks may be right all the same.
            left = np.linalg.norm((first - times_hessian(solution)) @ loads)
            tolerance = _TOLERANCE if objective.run is None else _SIMULATED_TOLERANCE
            solved = bool(left <= tolerance * np.linalg.norm(solution @ loads))
    # For the runs' spread, the products already taken say enough about the system.
    system = np.eye(len(x)) + np.linalg.lstsq(np.array(tried), np.array(added), rcond=1e-3)[0]
    spread = (firsts @ np.linalg.pinv(system) @ loads).std(0, ddof=1)
    return solution @ loads, spread / np.sqrt(len(firsts)), solved


def _is_function(node: Any) -> bool:
    return isinstance(node, UserFunction)


class _Rebuilt(eqx.Module):
    """One of the model's functions, made anew from the unknowns ``x`` whenever it is called."""

    unknowns: Unknowns
    x: Array
    place: int = eqx.field(static=True)

    def __call__(self, *args: Any) -> Any:
        parts = jax.tree.leaves(self.unknowns.model(self.x), is_leaf=_is_function)
        return parts[self.place].unwrap()(*args)


def _exposed(unknowns: Unknowns, x: Array) -> Model:
    """The model, with any unknowns that its functions close over as leaves, which Greeks reach."""
    model = unknowns.model(x)
    if unknowns.build is None:
        return model
    parts, structure = jax.tree.flatten(model, is_leaf=_is_function)
    return jax.tree.unflatten(
        structure,
        [
            UserFunction("model", _Rebuilt(unknowns, x, i)) if _is_function(part) else part
            for i, part in enumerate(parts)
        ],
    )


def quote_risk(
    calibration: Calibration | FittedSurface,
    product: Priceable,
    *,
    key: Any,
    paths: int | None = None,
    sampler: Sampler | Recipe | None = None,
    max_step: float | None = None,
    scheme: str | None = None,
    controls: Any = None,
    heston: Heston | None = None,
) -> Estimate:
    """The derivative of the product's price in each quote, as if the model were fitted again.

    The result has a last axis over the quotes, in their own convention: for vols it is a vega.
    Numbers at a bound stay there. The error is that of the product's own Greeks, and leaves out
    the calibration's. The keywords are those of ``price``.

    Given what ``market.fit_surface`` returns, it prices under that local vol, and has a vega for
    each of the chain's ``quotes``. Their spreads and the forwards are held fixed. With ``heston``
    it prices under ``fit_leverage(heston, surface)``, and the vegas and their errors include that
    fit too.
    """
    kinds = Calibration, FittedSurface
    check_type("calibration", calibration, kinds, "what calibrate or market.fit_surface returns")
    settings: Any = {"sampler": sampler, "max_step": max_step, "scheme": scheme}
    settings |= {"controls": controls, "paths": -(-as_paths(paths) // _RUNS)}
    keys = [stream_key(as_key(key), 2**16 + i) for i in range(_RUNS)]

    def run(model: Model, key: Key) -> Greeks:
        return greeks(model, product, key=key, **settings)

    if isinstance(calibration, FittedSurface):
        if heston is None:
            return _through_surface(calibration, [_local(calibration, run, own) for own in keys])
        return _through_surface(calibration, _leveraged(calibration, heston, run, keys))
    if heston is not None:
        raise TypeError("heston goes with what market.fit_surface returns; got a Calibration")
    return _through_calibration(calibration, run, keys)


def _estimate(
    runs: list[Greeks], risks: np.ndarray, stderr: np.ndarray, flags: Any = 0
) -> Estimate:
    """With the doubts of the Greeks that it comes from."""
    summary = dataclasses.replace(merge(runs)._summary(), _step_pilot=None)
    shaped = jax.tree.map(lambda a: jnp.broadcast_to(a[..., None], stderr.shape), summary)
    value, error, flags = jnp.asarray(risks), jnp.asarray(stderr), shaped.flags | flags
    return dataclasses.replace(shaped, value=value, stderr=error, flags=flags, replicates=_RUNS)


def _with_doubts_of(field: str, run: Run, model: Model, key: Key) -> Greeks:
    """A run that has not yet warned. A doubt about another Greek is none about a vega."""
    with warnings.catch_warnings(action="ignore", category=DiffmcWarning):
        found = run(model, key)
    flags = np.asarray(found._flat.flags) * np.char.startswith(found.labels, f"{field}.")
    return eqx.tree_at(lambda x: x._flat.flags, found, jnp.asarray(flags))


def _local(surface: FittedSurface, run: Run, key: Key) -> tuple[Greeks, Array]:
    """A run, and its derivatives in the surface's local vols."""
    chain = surface.chain
    found = _with_doubts_of(
        "vol", run, LocalVol(chain.spot, surface, chain.rate, chain.dividend), key
    )
    return found, found.value.vol.vols


def _leveraged(
    surface: FittedSurface, heston: Heston, run: Run, keys: list[Key]
) -> list[tuple[Greeks, Array]]:
    """As ``_local``. Each run has a leverage of its own, so that their spread has its noise."""

    def one(key: Key) -> tuple[Greeks, Array]:
        def fitted(vols: Array) -> tuple[Array, Model]:
            own = edited(surface, vols=vols)
            model = fit_leverage(heston, own, key=key, particles=2 * PARTICLES // _RUNS)
            return model.leverage.vols, model

        nodes, pull, model = jax.vjp(fitted, surface.vols, has_aux=True)
        found = _with_doubts_of("leverage", run, model, key)
        slopes = np.asarray(found.value.leverage.vols)
        pulled = np.stack([pull(x)[0] for x in slopes.reshape(-1, *nodes.shape)])
        return found, jnp.asarray(pulled.reshape(*slopes.shape[:-2], *surface.vols.shape))

    first = one(keys[0])  # which warns for all, if the fit misses
    with warnings.catch_warnings(action="ignore", category=DiffmcWarning):
        return [first, *map(one, keys[1:])]


def _through_surface(surface: FittedSurface, found: list[tuple[Greeks, Array]]) -> Estimate:
    runs, gradients = [run for run, _ in found], np.stack([x for _, x in found])
    vegas = surface._quote_vegas(gradients.reshape(-1, surface.vols.size))
    vegas = vegas.reshape(*gradients.shape[:-2], -1)
    with warnings.catch_warnings(action="ignore", category=DiffmcWarning):
        result = _estimate(runs, vegas.mean(0), vegas.std(0, ddof=1) / np.sqrt(_RUNS))
    for message in result.warnings:
        warn(message)
    return result


def _through_calibration(calibration: Calibration, run: Run, keys: list[Key]) -> Estimate:
    calibration = dataclasses.replace(calibration, _objective=calibration._objective.here())
    objective, x = calibration._objective, calibration.values
    unknowns, found = objective.unknowns, objective.at(x)
    slopes = np.asarray(
        jax.jacfwd(lambda x: ravel_pytree(_exposed(unknowns, x))[0])(jnp.asarray(x))
    )
    for i in np.flatnonzero(found.jacobian[: len(objective.quotes)].any(0) & ~slopes.any(0)):
        raise TypeError(
            f"{unknowns.labels[i]} moves the quotes but none of the model's fields, so Greeks "
            "cannot reach it; keep it in a field of the model, and not in a closure"
        )
    model = _exposed(unknowns, jnp.asarray(x))
    runs = [run(model, key) for key in keys]
    gradients = np.stack([np.asarray(own._flat.value)[..., : len(slopes)] @ slopes for own in runs])

    roots = np.sqrt(np.asarray(objective.weights))
    local = Local.at(x, unknowns.sizes(x), found, calibration._bounds)
    approximate, loads = local.inverse @ local.inverse.T, found.jacobian[: len(roots)].T * roots
    each = np.moveaxis(gradients.reshape(_RUNS, -1, len(x)), 1, 0)
    parts = zip(*(_solved(calibration, found, approximate, loads, g) for g in each), strict=True)
    risks, stderr, solved = (np.reshape(part, (*gradients.shape[1:-1], -1)) for part in parts)

    unsure = not calibration.converged or bool(calibration.unidentified)
    result = _estimate(runs, risks, stderr, flag(Doubt.UNSETTLED, unsure | ~solved))
    if unsure:
        warn(result._explain()[Doubt.UNSETTLED])
    elif not solved.all():
        warn(
            "the linear solve for how the fit moves with the quotes did not converge, so these "
            "risks are unsure; calibrate with regularise, more paths or fewer free numbers"
        )
    return result
