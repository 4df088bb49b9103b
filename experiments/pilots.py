"""Capriotti's variance ratios against the size of a plain pilot, and with diffmc's own search."""

import argparse
import warnings

import numpy as np

import diffmc as dm
from experiments import printed
from experiments.problems import case
from experiments.ratios import crude_variances, variance
from experiments.style import markdown, three_digits
from experiments.workers import run_all

SIZES = 48, 128, 256, 1024, 4096
# A name, a table, a row and a column.
CELLS = [
    ("Swaption, with strata", "capriotti_table5", 1, "lsis_strat"),
    ("Cap", "capriotti_table4", 1, "lsis"),
    ("Caplet, with strata", "capriotti_table3", 1, "lsis_strat"),
    ("Call at the money", "capriotti_table1", 1, "lsis_mu"),
    ("Put far out of the money", "capriotti_table2", 0, "lsis_mu"),
]
PATHS = 50_000


def measure(name: str, table: str, index: int, column: str, keys: int) -> list[str]:
    warnings.simplefilter("ignore", dm.DiffmcWarning)  # failed fits are counted
    row, figures = printed.rows(table)[index]
    model, product, max_step, *_ = problem = case(table, row)
    (crude,) = crude_variances([problem], 8 * PATHS, key=keys)
    own = {"knots": row.get("Nk"), "stratify": "drift" if column == "lsis_strat" else None}
    cells = []
    for recipe in [*(dm.LSIS(**own, pilot=n, search=False) for n in SIZES), dm.LSIS(**own)]:
        ratios, spent, failed = [], [], 0
        for key in range(keys):
            settings = {"key": key, "max_step": max_step}
            fitted = dm.fit(recipe, model, product, **settings)
            estimate = dm.price(model, product, paths=PATHS, sampler=fitted, **settings)
            ratios.append(crude / variance(estimate))
            spent.append(int(fitted.counts["paths"]))
            failed += bool(fitted.warnings)
        cells.append(three_digits(np.median(ratios)) + f" ({failed} warn)" * bool(failed))
    return [name, f"{figures[column]:,g}", *cells, f"{np.median(spent):,.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=15)
    keys = parser.parse_args().keys
    rows = run_all([(measure, *cell, keys) for cell in CELLS], "pilots")
    header = ["", "Printed", *(f"{size:,}" for size in SIZES), "Search", "The search's paths"]
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
