"""Fitting a model to quotes by least squares, on common random numbers."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.analytic.implied import CONVENTIONS
from diffmc.calibration.chains import quotes_of
from diffmc.calibration.formulae import check_formula
from diffmc.calibration.objective import Objective, easier_to_price
from diffmc.calibration.quotes import check_quotes, terms_on_host
from diffmc.calibration.result import Calibration
from diffmc.calibration.solvers import Progress, by_optax, levenberg_marquardt
from diffmc.calibration.unknowns import Unknowns
from diffmc.calibration.valleys import leave_valleys
from diffmc.calibration.verdict import judged
from diffmc.core.checked import checked_array, enforce_rules
from diffmc.core.doubts import warn
from diffmc.core.functions import UserFunction
from diffmc.core.inputs import Numbers, as_choice, as_count, check_rank
from diffmc.core.labels import aligned
from diffmc.core.model import Model
from diffmc.core.product import Product
from diffmc.core.rows import Rows
from diffmc.engine.fit.samplers import as_sampler, fitted
from diffmc.engine.plan.contract import Discounted
from diffmc.engine.programs.host import check_agreement, check_untraced, interruptions, progress_bar
from diffmc.engine.run.run import Run, as_paths
from diffmc.market.chain import Chain
from diffmc.products.portfolio import Portfolio, as_products
from diffmc.sampling.problem import Recipe
from diffmc.sampling.random import as_key
from diffmc.sampling.sampler import Sampler

_DEFAULT_PATHS = 2**15
_CURVE_FIELDS = (
    "spot",
    "rate",
    "dividend",
    "discrete_dividends",
    "forward",
    "forwards",
    "forecast",
)


def _penalty(regularise: Any, unknowns: Unknowns) -> Any:
    if regularise is None or callable(regularise):
        return regularise and UserFunction("regularise", regularise)
    strength = checked_array("regularise", regularise, at_least=0)
    check_rank("regularise", strength.shape, [0])
    start = unknowns.start
    return jnp.stack([strength / unknowns.sizes(start), jnp.asarray(start)])


def _prepared(contract: Discounted, convention: str, simulated: bool) -> Discounted:
    model, products = contract.model, contract.items
    flip = np.zeros(len(products), bool)
    if convention != "price":  # a vol is the same for both kinds, and the cheaper keeps more digits
        flip = np.asarray(terms_on_host(model, products).intrinsic) > 0
    return contract.of(tuple(easier_to_price(model, products, flip, simulated)))


def _run(contract: Discounted, key: Any, paths: Any, sampler: Any) -> Run:
    sampler, words = as_sampler(sampler), as_key(key)
    count = as_paths(_DEFAULT_PATHS if paths is None else paths)
    return Run(contract, words, count, fitted(sampler, contract, words))


def _curves(model: Model) -> list[Array]:
    """A random rate is a model too, whose vol and reversion are no part of today's curves."""
    parts = [getattr(model, name, None) for name in _CURVE_FIELDS]
    leaves = jax.tree.leaves([_curves(x) if isinstance(x, Model) else x for x in parts])
    return [leaf for leaf in leaves if isinstance(leaf, Array)]


def _curves_move(unknowns: Unknowns, x: np.ndarray) -> bool:
    """Whether the unknowns reach the spot or the curves, by which arbitrage is judged."""

    def curves(x: Array) -> list[Array]:
        return _curves(unknowns.model(x))

    moves = jax.jit(lambda x: jax.jvp(curves, (x,), (jnp.sqrt(2.0 + jnp.arange(len(x))),))[1])
    return any(np.any(move) for move in jax.tree.leaves(moves(jnp.asarray(x))))


def calibrate(
    model: Model | Callable[[Any], Model],
    products: Iterable[Product | Portfolio] | Chain,
    prices: Numbers | None = None,
    *,
    free: str | Iterable[str] | None = None,
    key: Any = None,
    weights: Numbers | None = None,
    quoted_as: str = "price",
    pricer: str = "simulation",
    start: Any = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    regularise: Numbers | Callable[[Any], Any] | None = None,
    optimiser: Any = None,
    max_iterations: int | None = None,
    check_arbitrage: bool = True,
    paths: int | None = None,
    sampler: Sampler | Recipe | None = None,
    max_step: float | None = None,
    scheme: str | None = None,
    progress: bool | None = None,
) -> Calibration:
    """Minimise ``Σ weights × (model's quote − market's)²``.

    Args:
        model: The model to start from, or a JAX function from ``start`` to a model.
        products: One for each quote, in any order. They share paths. Or a ``market.Chain``,
            which brings its mids as ``prices``, and ``weights`` from its spreads.
        prices: The market's quotes: a list, an array or a pandas column.
        free: The fields to fit, such as ``["v0", "rho"]`` or ``"vols[3]"``. With ``start`` they are
            its fields, and by default all.
        key: As for ``price``. A formula needs none.
        quoted_as: ``"price"``, or ``"black"`` or ``"normal"`` for implied vols.
        pricer: ``"simulation"``, or ``"closed_form"`` for the formulae of that function.
        start: Any pytree of numbers, such as a dict.
        bounds: ``(low, high)`` by field, with None for no limit. A model's own limits always hold.
        regularise: A number, which adds a residual of that times each unknown's relative move from
            its start. Or a JAX function from the model or parameters to more residuals.
        optimiser: Any of optax's, in place of Levenberg-Marquardt.
        max_iterations: How many points to try; by default 200, or 1,000 with optax.
        check_arbitrage: Whether to refuse vanillas that the starting spot and curves rule out.
        paths: 32,768 by default. It and the other arguments are as for ``price``.
    """
    check_untraced("calibrate")
    convention = as_choice("quoted_as", quoted_as, ("price", *CONVENTIONS))
    if isinstance(products, Chain) != (prices is None):
        raise TypeError("prices must be given with a list of products, and not with a Chain")
    if isinstance(products, Chain):  # which has screened its quotes, allowing for their spreads
        products, prices, own = quotes_of(products, convention)
        weights, check_arbitrage = own if weights is None else weights, False
    unknowns, items = Unknowns.of(model, start, free), as_products("products", products)
    first, limits = unknowns.built(unknowns.tree), unknowns.bounds(bounds)
    products, prices, weights = aligned(products=products, prices=prices, weights=weights)
    rows = Rows(prices, weights, products)
    quotes = rows.column("prices", prices, len(items), "products")
    shares = rows.column(
        "weights", np.ones(len(items)) if weights is None else weights, len(items), "products"
    )
    rows.require(
        (np.asarray(shares) >= 0) & np.asarray(shares).any(),
        lambda i: f"weights must be ≥ 0, and not all 0; got {shares[i]:g}",
    )
    contract, run = Discounted.given(first, items, max_step, scheme), None
    enforce_rules(first, advise=False)
    x, given = unknowns.inside(*limits), np.asarray(quotes)
    try:
        check_quotes(rows, first, items, given, convention, check_arbitrage)
    except ValueError:
        if not _curves_move(unknowns, x):
            raise
        check_quotes(rows, first, items, given, convention, strict=False)
    simulated = as_choice("pricer", pricer, ("simulation", "closed_form")) == "simulation"
    contract = _prepared(contract, convention, simulated)
    if simulated:
        run = _run(contract, key, paths, sampler)
    elif any(setting is not None for setting in (paths, sampler, max_step, scheme)):
        raise ValueError("paths, sampler, max_step and scheme are for pricer='simulation'")
    else:
        check_formula(first, items)
    if optimiser is not None and not hasattr(optimiser, "update"):
        raise TypeError(
            f"optimiser must be one of optax's, such as optax.adam(0.05); got {optimiser!r}"
        )
    steps = as_count(
        "max_iterations",
        (200 if optimiser is None else 1000) if max_iterations is None else max_iterations,
        1,
        10**9,
    )

    objective = Objective(
        unknowns, contract, run, quotes, shares, _penalty(regularise, unknowns), convention
    )
    if run is not None:
        asked = contract._given, x, quotes, shares, objective.penalty, limits, run.key
        check_agreement(asked, convention, steps, run.layout)
    at_start = objective.at(x)
    rows.require(
        np.isfinite(at_start.values + at_start.jacobian[: len(items)].sum(1)),
        lambda i: "the starting model's quote or its derivative is not finite; start elsewhere",
    )
    if not at_start.jacobian.any():
        raise ValueError(
            f"no quote changes with {', '.join(unknowns.labels[:8])} at the start; free other "
            "fields, or start nearer"
        )
    with progress_bar(progress, " iterations") as bar:
        search = Progress(x, bar)
        try:
            if optimiser is None:
                levenberg_marquardt(objective, at_start, limits, steps, search)
            else:
                by_optax(
                    objective,
                    optimiser,
                    (at_start.residuals**2).sum() or 1.0,
                    limits,
                    steps,
                    search,
                )
            leave_valleys(objective, limits, steps, search)
        except interruptions():
            search.interrupted = True
    result = judged(objective, search, limits)
    for message in result.warnings:
        warn(message)
    return result
