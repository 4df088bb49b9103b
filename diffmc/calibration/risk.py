"""A price's sensitivity to each market quote, through a calibration.

At the fit the loss's gradient ``Jᵀr`` is zero, and stays zero as the quotes ``q`` move. By the
implicit function theorem the unknowns then move by ``H⁻¹ Jᵀ √w dq``, with ``H`` the loss's Hessian.
``H`` is ``JᵀJ`` plus a term in the residuals, whose products with a vector come from differences of
the Jacobian. So nothing more is compiled, and a few such products suffice.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from diffmc.calibration.objective import Evaluation
from diffmc.calibration.result import Calibration, Local
from diffmc.core.doubts import Doubt, flag, warn
from diffmc.core.estimate import Estimate
from diffmc.core.inputs import check_type
from diffmc.engine.book import Priceable
from diffmc.engine.run import as_paths
from diffmc.risk.greeks import greeks
from diffmc.risk.merge import merge
from diffmc.sampling.problem import Recipe
from diffmc.sampling.random import as_key, stream_key
from diffmc.sampling.sampler import Sampler

_RUNS = 8  # independent ones, whose spread gives the error
_MOST_PRODUCTS = 12


def _solved(
    fit: Calibration, found: Evaluation, approximate: np.ndarray, gradient: np.ndarray
) -> np.ndarray:
    """``H⁻¹ gradient``, by GMRES on the system that ``approximate = (JᵀJ)⁻¹`` preconditions."""
    from scipy.sparse.linalg import LinearOperator, gmres

    x, (low, high), objective = fit.values, fit._bounds, fit._objective
    # A simulated Jacobian has kinks, so its differences must be wide.
    share = 0.03 if objective.run is not None else float(jnp.finfo(float).eps) ** (1 / 3)
    size, evaluate = objective.unknowns.sizes(x), objective.evaluator()

    def times_hessian(u: np.ndarray) -> np.ndarray:
        v = np.ravel(u) * size
        if not v.any():
            return u
        with np.errstate(divide="ignore", invalid="ignore"):
            step = np.nanmin(np.minimum(share * size, np.minimum(x - low, high - x) / 2) / abs(v))
        up, down = (evaluate(x + sign * step * v).jacobian for sign in (1, -1))
        return (v + approximate @ ((up - down).T @ found.residuals) / (2 * step)) / size

    first = approximate @ gradient / size
    if (found.residuals**2).sum() <= 4 * (
        np.asarray(objective.weights)[:, None] * found.noise**2
    ).sum():
        return first * size  # the residuals are only noise
    operator = LinearOperator((len(x),) * 2, times_hessian, dtype=float)
    return gmres(operator, first, rtol=1e-4, restart=_MOST_PRODUCTS, maxiter=1)[0] * size


def quote_risk(
    calibration: Calibration,
    product: Priceable,
    *,
    key: Any,
    paths: int | None = None,
    sampler: Sampler | Recipe | None = None,
    max_step: float | None = None,
    scheme: str | None = None,
    controls: Any = None,
) -> Estimate:
    """The derivative of the product's price in each quote, as if the model were fitted again.

    The result has a last axis over the quotes, in their own convention: for vols it is a vega.
    Numbers at a bound stay there. The error is that of the product's own Greeks, and leaves out
    the calibration's. The keywords are those of ``price``.
    """
    check_type("calibration", calibration, Calibration, "what calibrate returns")
    calibration = dataclasses.replace(calibration, _objective=calibration._objective.here())
    objective, x, words = calibration._objective, calibration.values, as_key(key)
    settings: Any = {"sampler": sampler, "max_step": max_step, "scheme": scheme}
    settings |= {"controls": controls, "paths": -(-as_paths(paths) // _RUNS)}
    runs = [
        greeks(calibration.model, product, key=stream_key(words, 2**16 + i), **settings)
        for i in range(_RUNS)
    ]
    slopes = jax.jacfwd(lambda x: ravel_pytree(objective.unknowns.model(x))[0])(jnp.asarray(x))
    gradients = np.stack(
        [np.asarray(run._flat.value)[..., : len(slopes)] @ np.asarray(slopes) for run in runs]
    )

    found, roots = objective.at(x), np.sqrt(np.asarray(objective.weights))
    local = Local.at(x, objective.unknowns.sizes(x), found, calibration._bounds)
    approximate, loads = local.inverse @ local.inverse.T, found.jacobian[: len(roots)].T * roots
    solved = np.apply_along_axis(
        lambda g: _solved(calibration, found, approximate, g), -1, gradients.mean(0)
    )
    stderr = (gradients @ approximate @ loads).std(0, ddof=1) / np.sqrt(_RUNS)

    summary = merge(runs)._summary()
    shaped = jax.tree.map(lambda a: jnp.broadcast_to(a[..., None], stderr.shape), summary)
    doubtful = not calibration.converged or bool(calibration.unidentified)
    result = dataclasses.replace(
        shaped,
        value=jnp.asarray(solved @ loads),
        stderr=jnp.asarray(stderr),
        flags=shaped.flags | flag(Doubt.UNSETTLED, doubtful),
        replicates=_RUNS,
    )
    if doubtful:
        warn(result._explain()[Doubt.UNSETTLED])
    return result
