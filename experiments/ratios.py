"""Our figures for the rows of the published tables."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import diffmc as dm
from experiments.problems import Case, case


class Figures(NamedTuple):
    """A row's price from its best sampler, and its figures by the names of the printed ones."""

    price: float
    stderr: float
    figures: dict[str, float]


def _price(problem: Case, sampler, paths: int, key: int, **settings) -> dm.Estimate:
    model, product, max_step, *_ = problem
    return dm.price(
        model, product, key=key, paths=paths, sampler=sampler, max_step=max_step, **settings
    )


def _fit(problem: Case, recipe, key: int):
    return dm.fit(recipe, problem.model, problem.product, key=key, max_step=problem.max_step)


def variance(estimate: dm.Estimate) -> np.ndarray:
    """For one path."""
    return np.asarray(estimate.stderr) ** 2 * estimate.paths


def crude_variances(problems: list[Case], paths: int, key: int, sampler=None) -> np.ndarray:
    """The rows of a table that has one model share their paths."""
    sampler = sampler or dm.Plain()
    if isinstance(problems[0].model, dm.BlackScholes):
        return np.array([variance(_price(one, sampler, 8 * paths, key)) for one in problems])
    together = problems[0]._replace(product=[one.product for one in problems])
    return variance(_price(together, sampler, paths, key))


def _unstratified(fitted):
    return dataclasses.replace(fitted, points=dm.Plain(), rotations=(), direction=None)


def _along_drift(fitted):
    rotation = type(fitted.rotations[0]).onto(fitted.shift[:, None])
    return dataclasses.replace(fitted, rotations=(rotation,))


def _samplers(table: str, row: dict, fit: Callable, options: dict) -> tuple[dict, dict]:
    """A row's samplers by the names of the printed columns, and any counts that it reports.

    ``options`` are more keywords for the table's own method.
    """
    lsis = functools.partial(dm.LSIS, **{"knots": row.get("Nk")} | options)
    if table in ("capriotti_table1", "capriotti_table2"):
        recipes = lsis(), lsis("shift_scale"), dm.RobbinsMonro(), dm.GHS()
        names = "lsis_mu", "lsis_mu_sigma", "rm", "ghs"
        return dict(zip(names, map(fit, recipes), strict=True)), {}
    if table == "capriotti_table6":
        return {"lsis": fit(lsis()), "lsis_mm": fit(lsis("mixture"))}, {}
    if table.startswith("capriotti"):
        fitted = fit(lsis(stratify="drift"))
        return {"lsis": _unstratified(fitted), "lsis_strat": fitted}, {}
    if table == "feng_knock_in":
        return {"variance_ratio": fit(dm.BarrierTilt())}, {}

    method = row.get("method", "Full")
    knots = None if method == "Full" else int(method.strip("Linear()"))
    fitted = fit(dm.GHS(**{"knots": knots, "stratify": "eigenvector"} | options))
    samplers = {"is_strat_mu": _along_drift(fitted), "is_strat_v1": fitted}
    if "method" not in row:
        return {"is": _unstratified(fitted)} | samplers, {}
    counts = {kind: int(count) for kind, count in fitted.counts.items()}
    hessian = counts.pop("Hessian-vector products")
    return samplers, {"optimization_paths": sum(counts.values()), "hessian_paths": hessian}


def _correlation(problem: Case, row: dict, paths: int, key: int) -> Figures:
    """With the best coefficient, a control leaves ``1 − ρ²`` of the variance."""
    control = {
        "S_T": dm.Underlying(),
        "european_call": dm.European(row["K"], 0.25),
        "geometric_asian_call": dm.Twin(),
    }[row["control"]]
    plain, controlled = (
        _price(problem, dm.Plain(), paths, key, controls=c) for c in (None, control)
    )
    rho = np.sqrt(1 - variance(controlled) / variance(plain))
    return Figures(float(controlled.value), float(controlled.stderr), {"rho": float(rho)})


def measure(table: str, rows: list[dict], paths: int, key: int = 0) -> list[Figures]:
    """Rows that differ only in strikes share their compiled programs."""
    return measure_cases(table, rows, [case(table, row) for row in rows], paths, key)


def measure_cases(
    table: str, rows: list[dict], problems: list[Case], paths: int, key: int
) -> list[Figures]:
    """By a table's methods, on problems that need not be its own."""
    if table == "feng_correlations":
        return [_correlation(p, row, 8 * paths, key) for p, row in zip(problems, rows, strict=True)]
    crude = crude_variances(problems, 2 * paths, key + 1)
    extra = [{} for _ in rows]
    if table.startswith("ghs") and "method" not in rows[0]:
        paired = crude_variances(problems, 2 * paths, key + 1, dm.Antithetic())
        extra = [{"antithetic": float(ratio)} for ratio in crude / paired]

    results = []
    for row, problem, plain, figures in zip(rows, problems, crude, extra, strict=True):
        fit = functools.partial(_fit, problem, key=key)
        samplers, counts = _samplers(table, row, fit, dict(problem.options))
        estimates = {name: _price(problem, one, paths, key) for name, one in samplers.items()}
        figures |= counts | {name: float(plain / variance(e)) for name, e in estimates.items()}
        best = min(estimates.values(), key=variance)
        price, stderr = (problem.notional * float(x) for x in (best.value, best.stderr))
        results.append(Figures(price, stderr, figures))
    return results
