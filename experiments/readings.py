"""Other readings of the papers, tried on the printed figures that ours do not reproduce.

With a small pilot the ratio is itself random, so it is the median over several keys.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import diffmc as dm
from diffmc import extend
from experiments import printed
from experiments.problems import Case, case
from experiments.ratios import measure_cases
from experiments.style import markdown, three_digits
from experiments.tables import HEADINGS, differs, title
from experiments.workers import run_all

Reading = Callable[[Case], Case]


class PrintedSwaption(extend.Product):
    """Capriotti's (7.6) and (7.7) to the letter: bonds from later fixings, and no deflator."""

    strike: jax.Array = extend.number()
    fixings: tuple[float, ...] = extend.dates()

    def schedule(self, model: extend.Model) -> extend.Schedule:
        rates, last = extend.Forward(np.array(self.fixings)), self.fixings[-1]
        return extend.Schedule((rates, extend.Deflator(last)), last)

    def cashflows(self, observed: tuple[jax.Array, jax.Array]) -> jax.Array:
        rates, deflator = observed
        bonds = jnp.cumprod(1 / (1 + rates / 4))
        return dm.positive(1 - bonds[-1] - self.strike * bonds.sum() / 4) / deflator


def fitted_with(**options: Any) -> Reading:
    return lambda problem: problem._replace(options=tuple(options.items()))


def factors_from_zero(problem: Case) -> Case:
    """``j = 0, 1, 2`` in (7.2), which lowers the vol from 42% to 38%."""
    vols = np.asarray(problem.model.vols) * np.array([1, 1.1, 1.2]) / np.array([1.1, 1.2, 1.3])
    return problem._replace(model=dm.LiborMarketModel(problem.model.forwards, vols, accrual=0.25))


def paid_at_maturity(problem: Case) -> Case:
    caplet = problem.product
    return problem._replace(product=dm.Caplet(caplet.strike, caplet.fixing - 0.25))


def as_printed(problem: Case) -> Case:
    swaption = problem.product
    fixings = swaption.expiry + np.arange(round(4 * swaption.tenor)) / 4
    return problem._replace(product=PrintedSwaption(swaption.strike, fixings))


def fitted_to_one_caplet(share: float) -> Reading:
    """The one that fixes that share of the way through the cap."""

    def reading(problem: Case) -> Case:
        caplet = dm.Caplet(problem.product.strike, round(4 * share * problem.product.last) / 4)
        return fitted_with(surrogate=caplet)(problem)

    return reading


READINGS: dict[str, Reading] = {
    "ours": fitted_with(),
    "48 plain pilot paths": fitted_with(search=False, pilot=48),
    "256 plain pilot paths": fitted_with(search=False, pilot=256),
    "factors numbered from 0": factors_from_zero,
    "maturity is the payment": paid_at_maturity,
    "(7.6) and (7.7) as printed": as_printed,
    "three knots": fitted_with(knots=3),
    "fitted to the middle caplet": fitted_to_one_caplet(0.5),
    "fitted to the last caplet": fitted_to_one_caplet(1),
}


class Puzzle(NamedTuple):
    """The rows that hold the values in ``where``, and the readings to try besides ours."""

    table: str
    where: dict[str, float]
    columns: tuple[str, ...]
    readings: tuple[str, ...]


_SMALL, _TINY = "256 plain pilot paths", "48 plain pilot paths"
_OTHER_SHIFTS = "three knots", "fitted to the middle caplet", "fitted to the last caplet"
_LONG = _SMALL, "factors numbered from 0"
PUZZLES = [
    Puzzle("ghs_exhibit8", {"T0": 0.25, "T1": 5}, ("is", "is_strat_mu"), _OTHER_SHIFTS),
    Puzzle("ghs_exhibit11", {"T": 2, "J": 8}, ("is", "is_strat_mu"), _OTHER_SHIFTS),
    Puzzle("capriotti_table5", {"Tn": 5}, ("lsis",), (*_LONG, "(7.6) and (7.7) as printed")),
    Puzzle(
        "capriotti_table3", {"Tm": 7}, ("lsis", "lsis_strat"), (*_LONG, "maturity is the payment")
    ),
    Puzzle("capriotti_table4", {"TM": 1}, ("lsis", "lsis_strat"), (_SMALL,)),
    Puzzle("capriotti_table5", {"TM1": 1.5}, ("lsis", "lsis_strat"), (_SMALL,)),
    Puzzle("capriotti_table6", {"Tm": 1}, ("lsis_mm",), (_SMALL,)),
    Puzzle("capriotti_table1", {}, ("lsis_mu_sigma",), (_TINY, _SMALL)),
    Puzzle("capriotti_table2", {}, ("lsis_mu_sigma",), (_TINY, _SMALL)),
]


def tried(puzzle: Puzzle, keys: int, paths: int) -> list[list[str]]:
    warnings.simplefilter("ignore", dm.DiffmcWarning)  # a small pilot may fail, and that counts
    table, where, columns, readings = puzzle
    rows = [(row, x) for row, x in printed.rows(table) if where.items() <= row.items()]
    theirs = np.array([[figures[name] for name in columns] for _, figures in rows])

    def cells(figures: np.ndarray) -> str:
        return "; ".join(", ".join(map(three_digits, column)) for column in figures.T)

    terms = "".join(f", {name} = {x:g}" for name, x in where.items())
    label = f"{title(table)}{terms}: {'; '.join(HEADINGS[name] for name in columns)}"
    lines = [[label, "printed", cells(theirs), ""]]
    for name in "ours", *readings:
        problems = [READINGS[name](case(table, row)) for row, _ in rows]
        random = dict(problems[0].options).get("search") is False
        runs = [
            measure_cases(table, [row for row, _ in rows], problems, paths, 2 * key)
            for key in range(keys if random else 1)
        ]
        ours = np.median([[[x.figures[c] for c in columns] for x in run] for run in runs], 0)
        near = sum(not differs("", *pair) for pair in zip(ours.flat, theirs.flat, strict=True))
        lines.append(["", name, cells(ours), f"{near} of {ours.size}"])
    return lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=9)
    parser.add_argument("--paths", type=int, default=50_000)
    options = parser.parse_args()
    found = run_all([(tried, each, options.keys, options.paths) for each in PUZZLES], "readings")
    lines = [line for lines in found for line in lines]
    print(markdown(["Rows", "Reading", "Ratios", "Within 25%"], lines))


if __name__ == "__main__":
    main()
