"""How often 95% intervals hold the true price, for every sampler, with a fit for each key."""

import argparse
import functools
import warnings

import numpy as np

import diffmc as dm
from experiments.problems import CAPRIOTTI_STEP, capriotti_model
from experiments.style import markdown
from experiments.workers import run_all

SAMPLERS = {
    "Plain()": dm.Plain,
    "Antithetic()": dm.Antithetic,
    "Stratified()": dm.Stratified,
    "Tilt(0.2)": functools.partial(dm.Tilt, 0.2),
    "Sobol()": dm.Sobol,
    "LSIS()": dm.LSIS,
    'LSIS("shift_scale")': functools.partial(dm.LSIS, "shift_scale"),
    'LSIS("mixture")': functools.partial(dm.LSIS, "mixture"),
    'GHS(stratify="drift")': functools.partial(dm.GHS, stratify="drift"),
    "RobbinsMonro()": dm.RobbinsMonro,
    "Auto()": dm.Auto,
}
PROBLEMS = ("Call", "Digital", "Asian", "Caplet")


def pricer(name: str):
    if name == "Caplet":
        caplet = dm.Caplet(0.055, 1)
        return functools.partial(dm.price, capriotti_model(), caplet, max_step=CAPRIOTTI_STEP)
    products = {
        "Call": dm.European(100, 1),
        "Digital": dm.Digital(100, 1),
        "Asian": dm.Asian(100, np.arange(1, 13) / 12),
    }
    return functools.partial(dm.price, dm.BlackScholes(100, 0.2, 0.05), products[name])


def truth(name: str) -> float:
    """A closed form, or a run whose error is under a thirtieth of any that is tested."""
    formula = {"Call": dm.analytic.black_scholes, "Digital": dm.analytic.digital}.get(name)
    if formula:
        return float(formula(spot=100, strike=100, expiry=1, vol=0.2, rate=0.05))
    return float(pricer(name)(key=2**40, sampler=dm.Auto(), paths=2**24))


def coverage(name: str, sampler: str, value: float, keys: int, paths: int) -> float:
    price, covered = pricer(name), 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dm.DiffmcWarning)  # a doubtful run counts like any other
        for key in range(keys):
            low, high = price(key=key, sampler=SAMPLERS[sampler](), paths=paths).interval(0.95)
            covered += bool(low <= value <= high)
    return covered / keys


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=300)
    parser.add_argument("--paths", type=int, default=2**16)
    parser.add_argument("--only", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    options = parser.parse_args()
    values = run_all([(truth, name) for name in PROBLEMS], "references")
    jobs = [
        (coverage, name, sampler, value, options.keys, options.paths)
        for sampler in options.only
        for name, value in zip(PROBLEMS, values, strict=True)
    ]
    shares = np.reshape(run_all(jobs, "coverage"), (-1, len(PROBLEMS)))
    rows = [
        [f"`{sampler}`", *(f"{100 * share:.1f}" for share in row)]
        for sampler, row in zip(options.only, shares, strict=True)
    ]
    print(markdown(["Covered, %", *PROBLEMS], rows))
    print(f"The count's own standard error is {100 * np.sqrt(0.95 * 0.05 / options.keys):.1f}.")


if __name__ == "__main__":
    main()
