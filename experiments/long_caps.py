"""The long caps of GHS's Exhibit 8, whole and as sums of shorter caps with their own samplers."""

import functools
import itertools

import numpy as np

import diffmc as dm
from experiments.problems import GHS_STEP, ghs_model
from experiments.style import markdown, three_digits
from experiments.timing import seconds
from experiments.workers import run_all

STRIKES = 0.04, 0.07, 0.1
# For each cap, the last payments of its parts. The paper suggests the cut at ten years.
CUTS = {15: [(10, 15), (5, 10, 15)], 10: [(5, 10), (2.5, 5, 10)]}
PATHS = 200_000


def measure(end: float) -> list[list[str]]:
    """Each way's variance times its warm time, against plain sampling's. The fit is left out."""
    model, settings, rows = ghs_model(), {"key": 0, "max_step": GHS_STEP}, []

    def work(product: dm.Cap | dm.Portfolio, sampler: object) -> float:
        fitted = dm.fit(sampler, model, product, **settings)
        run = functools.partial(dm.price, model, product, sampler=fitted, paths=PATHS, **settings)
        return float(run().stderr) ** 2 * min(seconds(lambda: run().value) for _ in range(2))

    for strike in STRIKES:
        recipe, whole = dm.GHS(stratify="eigenvector"), dm.Cap(strike, 0, end - 0.25)
        found = [work(whole, recipe)]
        for ends in CUTS[end]:
            caps = [dm.Cap(strike, a, b - 0.25) for a, b in itertools.pairwise((0, *ends))]
            found.append(work(dm.Portfolio(caps), dm.Separately(recipe)))
        gains = work(whole, dm.Plain()) / np.array(found)
        rows.append([f"{end:g}", f"{strike:g}", *map(three_digits, gains)])
    return rows


if __name__ == "__main__":
    found = run_all([(measure, end) for end in CUTS], "long caps")
    header = ["T1", "K", "Whole", "Two parts", "Three parts"]
    print(markdown(header, [row for rows in found for row in rows]))
