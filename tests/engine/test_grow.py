import numpy as np
import pytest

import diffmc as dm
from diffmc.engine import estimate as engine
from tests.helpers import (
    BASE,
    assert_agrees,
    assert_trees_close,
    black_scholes,
    reusing_programs,
)

FIXINGS = [0.3, 0.6, 1]
OPTION = dm.Asian(100, FIXINGS, average="geometric")
EXACT = dm.analytic.geometric_asian(**BASE, strike=100, fixings=FIXINGS)


def price(**settings):
    return dm.price(black_scholes(), OPTION, **{"key": 0} | settings)


@pytest.mark.parametrize("sampler", [dm.Plain(), dm.Stratified(strata=10)], ids=["plain", "strata"])
def test_a_grown_run_is_the_fixed_run_of_its_size_and_no_larger_than_needed(sampler):
    grown = price(sampler=sampler, tol=0.01)
    assert_agrees(grown, EXACT, cap=0.01)
    assert grown.stderr > 0.009
    assert_trees_close(grown, price(sampler=sampler, paths=grown.paths))


def test_sobol_points_keep_their_rate_and_compile_once():
    first = price(rtol=1e-3)
    with reusing_programs():
        grown = price(rtol=4e-6, key=1)
    assert_agrees(grown, EXACT, cap=4e-6 * EXACT)
    assert grown.replicates == first.replicates
    assert grown.stderr < 2 * price(paths=grown.paths).stderr


def test_greeks_and_lists_meet_the_tolerance_in_every_entry():
    risk = dm.greeks(black_scholes(), [OPTION, dm.European(120, 1)], key=0, rtol=2e-4)
    assert np.all(risk.price.stderr <= 2e-4 * risk.price.value)
    assert np.all(risk.stderr.vol <= 2e-4 * risk.value.vol)
    assert risk.paths > 2**15


def test_with_a_fitted_sampler_and_a_control():
    assert_agrees(price(sampler=dm.Auto(), controls=dm.Underlying(), tol=2e-6), EXACT, cap=2e-6)


@pytest.mark.parametrize(
    ("budget", "paths"), [({"max_paths": 100_000}, 3), ({"max_seconds": 1e-9}, 1)]
)
def test_the_budget_returns_the_estimate_so_far(budget, paths):
    with pytest.warns(dm.DiffmcWarning, match="before it had met the tolerance"):
        estimate = price(sampler=dm.Plain(), tol=1e-9, **budget)
    assert estimate.flags == dm.Doubt.UNFINISHED
    assert estimate.paths == paths * 2**15
    assert_agrees(estimate, EXACT, cap=0.06)


def test_an_interrupt_returns_the_estimate_so_far(monkeypatch, capsys):
    run_batch = engine._read

    def interrupted(work, run):
        if run.batch == 3 * run.layout.size:
            raise KeyboardInterrupt
        return run_batch(work, run)

    monkeypatch.setattr(engine, "_read", interrupted)
    with pytest.warns(dm.DiffmcWarning, match="stopped at 98,304 paths"):
        assert_agrees(price(tol=1e-9, progress=True), EXACT, cap=0.002)
    assert "paths" in capsys.readouterr().err


def test_a_few_paying_paths_do_not_end_the_run():
    estimate = dm.expectation(lambda z: z[0] > 4.3, 1, key=0, tol=0.1, sampler=dm.Plain())
    assert estimate.ess >= 50
    assert_agrees(estimate, 8.5399e-6, cap=2e-6)


def test_no_randomness_ends_the_run_at_once():
    assert dm.price(black_scholes(vol=0), dm.European(200, 1), key=0, rtol=1e-9).paths == 2**15
