"""Auto against the papers' best variance ratios, at 2^16 paths.

Each key gets a fit of its own, and the variance is that of the prices over the keys. That is
a noisy measure, so rows that Auto's error bars put near their target get four times the keys.
"""

import argparse
import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np

import diffmc as dm
from experiments import printed
from experiments.problems import case
from experiments.ratios import crude_variances, variance
from experiments.style import markdown, three_digits
from experiments.tables import groups, title
from experiments.workers import run_all

PATHS = 2**16
TABLES = [f"capriotti_table{n}" for n in range(3, 7)] + [f"ghs_exhibit{n}" for n in range(7, 12)]


class Gain(NamedTuple):
    """Variance ratios against plain sampling."""

    table: str
    row: dict
    price: float  # Auto's, over all the keys
    printed: float  # the paper's best
    auto: float  # from the spread over keys
    reported: float  # from Auto's own error bars
    sobol: float


def target(table: str) -> float:
    """The multiple of the best printed ratio that Auto aims for."""
    return 3 if table == "ghs_exhibit11" else 10


def measure(table: str, rows: list[tuple[dict, dict]], keys: int) -> list[Gain]:
    problems = [case(table, row) for row, _ in rows]
    gains = []
    for (row, figures), problem, crude in zip(
        rows, problems, crude_variances(problems, 4 * PATHS, keys), strict=True
    ):
        price = functools.partial(
            dm.price, problem.model, problem.product, paths=PATHS, max_step=problem.max_step
        )
        auto = [price(key=key, sampler=dm.Auto()) for key in range(keys)]
        reported = crude / np.mean([variance(estimate) for estimate in auto])
        if reported < 2.5 * target(table) * max(figures.values()):
            auto += [price(key=key, sampler=dm.Auto()) for key in range(keys, 4 * keys)]
        sobol = [price(key=key, sampler=dm.Sobol()) for key in range(2)]
        spread = np.var([float(estimate) for estimate in auto], ddof=1) * PATHS
        variances = spread, *(np.mean([variance(e) for e in runs]) for runs in (auto, sobol))
        mean = problem.notional * float(dm.merge(auto))
        gains.append(Gain(table, row, mean, max(figures.values()), *(crude / v for v in variances)))
    return gains


def summary(name: str, gains: list[Gain]) -> list[str]:
    best, auto, reported, sobol = np.array([gain[3:] for gain in gains]).T
    figures = [np.median(x) for x in (best, sobol, auto, auto / best)]
    figures += [np.min(x) for x in (auto / best, reported / best, auto / sobol)]
    return [name, str(len(gains)), *map(three_digits, figures)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument("--keys", type=int, default=16)
    parser.add_argument("--out", type=Path, default=Path("build/gains.md"))
    options = parser.parse_args()
    tables = [table for table in printed.NAMES if table in options.only]
    jobs = [(measure, table, group, options.keys) for table in tables for group in groups(table)]
    gains = [gain for group in run_all(jobs, "gains") for gain in group]

    header = ["Table", "Row", "Price", "Best printed", "Auto", "Auto by its errors", "Sobol"]
    rows = [
        [title(g.table), str(g.row), f"{g.price:.8g}", *map(three_digits, g[3:])] for g in gains
    ]
    options.out.parent.mkdir(parents=True, exist_ok=True)
    options.out.write_text(markdown(header, rows) + "\n", encoding="utf-8")

    parts = {title(table): [g for g in gains if g.table == table] for table in tables}
    parts["All but flex caps"] = [g for g in gains if g.table != "ghs_exhibit11"]
    header = ["", "Rows", "Best printed", "Sobol", "Auto", "Auto / printed"]
    header += ["Least Auto / printed", "Least Auto / printed, from `stderr`", "Least Auto / Sobol"]
    print(f"Medians of variance ratios. Each row is in {options.out}.\n")
    print(markdown(header, [summary(name, part) for name, part in parts.items() if part]))


if __name__ == "__main__":
    main()
