import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import diffmc as dm
from experiments import lattice
from tests.helpers import (
    BASE,
    assert_agrees,
    black_scholes,
    heston,
    libor,
    reference_prices,
    reusing_programs,
    two_assets,
)

CALL, EXACT = dm.European(100, 1), 10.450584
PAYOFFS = {
    "milstein": {
        "european": CALL,
        "asian": dm.Asian(100, expiry=1),
        "lookback": dm.Lookback(None, 1),
        "digital": dm.Portfolio([dm.Digital(100, 1)], 100),
        "barrier": dm.Barrier(100, 1, 85, "down-and-out"),
    },
    "euler": {
        "european": CALL,
        "asian": dm.Asian(100, expiry=1, bridge=False),
        "digital": dm.Portfolio([dm.Digital(100, 1, smooth=False)], 100),
    },
}


@pytest.mark.parametrize(("scheme", "refinement"), [("milstein", 2), ("euler", 4)])
def test_levels_agree_with_giless_logs(scheme, refinement):
    logs = {
        row["payoff"]: row
        for row in reference_prices("mlmc")
        if (row["model"], row["scheme"]) == ("gbm", scheme)
    }
    settings = {"scheme": scheme, "refinement": refinement, "max_level": 2, "paths": 2**18}
    levels = dm.mlmc_study(black_scholes(), PAYOFFS[scheme].values(), key=0, **settings).levels
    assert (levels.consistency < 1.4).all()
    for column, name in enumerate(PAYOFFS[scheme]):
        count, printed = logs[name]["n_samples"], logs[name]["levels"][:3]
        mean, variance, kurtosis = (
            np.array([level[figure] for level in printed])
            for figure in ("mean_diff", "var_diff", "kurtosis")
        )
        own = levels.mean[:, column], levels.stderr[:, column]
        assert_agrees(own, mean, cap=0.1, reference_error=np.sqrt(variance / count), bias=1e-3)
        noise = variance * np.sqrt(np.maximum(kurtosis, 8) * (1 / count + 2**-18))
        assert np.all(abs(levels.variance[:, column] - variance) <= 4 * noise + 1e-8), name


def test_the_true_error_is_within_tol_and_new_keys_compile_nothing():
    def run(key):
        return dm.mlmc(black_scholes(), CALL, key=key, tol=0.05, scheme="milstein")

    runs = [run(key) for key in range(100)]
    assert np.sqrt(np.mean([(float(r) - EXACT) ** 2 for r in runs])) < 0.05 * (1 + 3 / np.sqrt(200))
    assert all(r.rmse <= 0.05 for r in runs)
    with reusing_programs():
        dm.mlmc(black_scholes(vol=0.21), dm.European(101, 1), key=100, tol=0.1, scheme="milstein")


def test_the_true_error_is_within_tol_when_few_paths_pay():
    option, model = dm.European(180, 1), black_scholes()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*the tail is heavy")
        runs = [dm.mlmc(model, option, key=key, tol=2e-3, scheme="milstein") for key in range(50)]
    errors = np.array([float(run) for run in runs]) - dm.closed_form(model, option)
    assert np.sqrt(np.mean(errors**2)) < 2e-3 * 1.3


def test_savings_and_the_figure():
    settings = {"scheme": "euler", "refinement": 4, "max_level": 3, "paths": 2**17}
    study = dm.mlmc_study(black_scholes(), CALL, key=0, tols=[0.05, 0.005], **settings)
    run = study.runs[-1]
    assert abs(run.value - EXACT) < 3 * 0.005
    assert run.single_level_cost / run.cost > 0.8 * 63.6
    np.testing.assert_allclose(
        [study.levels.alpha, study.levels.beta, study.levels.gamma], 1, atol=0.4
    )
    assert -2.6 < study.cost_exponent < -2
    assert len(dm.plot.multilevel(study).axes) == 4
    assert "kurtosis" in repr(run)


@pytest.mark.quick
def test_further_levels_share_the_first_ones_program():
    study = functools.partial(dm.mlmc_study, black_scholes(), CALL, key=0, scheme="milstein")
    study(max_level=2)
    with reusing_programs():
        levels = study(max_level=4).levels
    assert levels.beta == pytest.approx(2, abs=0.3)


def test_the_antithetic_coupling_squares_hestons_variance():
    model = heston(theta=0.08, vol_of_vol=0.2)
    settings = {"key": 0, "max_level": 2, "max_step": 1 / 16}
    twinned, single = (
        dm.mlmc_study(
            model, dm.Payoff(lambda s: jnp.sqrt(s[0]), [1]), antithetic=way, **settings
        ).levels
        for way in (None, False)
    )
    assert twinned.beta == pytest.approx(2, abs=0.25)
    assert single.beta == pytest.approx(1, abs=0.25)


def test_hestons_scheme_is_replaced_openly_or_refused():
    result = dm.mlmc(heston(), CALL, key=0, tol=0.03, refinement=4, max_step=0.25)
    assert (result.scheme, result.antithetic) == ("milstein", True)
    assert abs(result.value - dm.closed_form(heston(), CALL)) < 3 * 0.03
    with pytest.raises(ValueError, match="cannot be coupled"):
        dm.mlmc(heston(), CALL, key=0, tol=0.1, scheme="qe")


def test_the_libor_model_reaches_blacks_price():
    model = libor(3, forwards=[0.2, 0.2, 0.2], vols=[0.8, 0.8], accrual=1)
    black = dm.analytic.black(forward=0.2, strike=0.2, expiry=2, vol=0.8, discount=1.2**-3)
    result = dm.mlmc(model, dm.Caplet(0.2, 2), key=0, tol=1e-4, refinement=4)
    assert abs(result.value - black) < 3e-4 < abs(result.levels.mean[0] - black)


def test_greeks_and_dates_off_any_regular_grid():
    option = dm.Asian(100, [0.13, 0.5, 0.61], average="geometric")
    settings = {"scheme": "milstein", "refinement": 4, "tol": 0.05}
    result = dm.mlmc(black_scholes(), option, key=0, greeks=["spot", "vol"], **settings)
    exact = jax.grad(
        lambda market: dm.analytic.geometric_asian(**market, strike=100, fixings=option.fixings)
    )(BASE)
    for name in "spot", "vol":
        found = getattr(result.greeks.value, name), getattr(result.greeks.stderr, name)
        assert_agrees(found, exact[name], cap=0.05, bias=0.025 if name == "vol" else 1e-3)


def test_a_bermudan_reaches_the_lattices_price_and_delta():
    option = dm.Bermudan(dm.European(110, 2, "put"), [1, 2])
    exact, delta = lattice.bermudan("put", 100, 110, 0.4, 0.08, 0, 2, 2)
    settings = {"key": 0, "tol": 0.02, "scheme": "milstein", "refinement": 4}
    result = dm.mlmc(black_scholes(vol=0.4, rate=0.08), option, greeks="spot", **settings)
    assert abs(result.value - exact) < 3 * 0.02 < abs(result.levels.mean[0] - exact)
    found = result.greeks.value.spot, result.greeks.stderr.spot
    assert_agrees(found, delta, cap=0.002, bias=0.015 * abs(delta))


def test_splits_keep_the_mean_of_a_jump_in_two_assets_and_cut_the_levels_variance():
    def ahead(spots):
        return dm.indicator(spots[0, 0] - spots[0, 1])

    digitals = [dm.Payoff(ahead, [1], splits=splits) for splits in (1, 16)]
    settings = {"key": 0, "scheme": "milstein", "refinement": 4, "max_level": 3, "paths": 2**17}
    levels = dm.mlmc_study(two_assets(), digitals, **settings).levels
    exact = np.exp(-0.05) * norm.cdf((np.log(100 / 95) + (0.09 - 0.04) / 2) / np.sqrt(0.07))
    total = levels.mean.sum(0), np.linalg.norm(levels.stderr, axis=0)
    assert_agrees(total, exact, cap=0.002, bias=5e-4)
    assert (levels.consistency < 1.4).all()
    assert (levels.variance[1:, 1] < 0.8 * levels.variance[1:, 0]).all()


def test_each_payoffs_coupling_adds_up_to_its_formula_at_its_rate():
    market, payoffs = BASE | {"expiry": 1}, PAYOFFS["milstein"]
    exact = [
        EXACT,
        5.763088,  # Zhang (2001)
        dm.analytic.lookback(**market, strike=None),
        100 * dm.analytic.digital(**market, strike=100),
        dm.analytic.barrier(**market, strike=100, barrier=85, knock="down-and-out"),
    ]
    settings = {"scheme": "milstein", "refinement": 4, "max_level": 3, "paths": 2**17}
    levels = dm.mlmc_study(black_scholes(), payoffs.values(), key=0, **settings).levels
    total = levels.mean.sum(0), np.linalg.norm(levels.stderr, axis=0)
    assert_agrees(total, exact, cap=0.1, bias=abs(levels.mean[-1]))
    rates = np.log(levels.variance[2] / levels.variance[3]) / np.log(4)
    assert (rates > [1.8, 1.8, 1.7, 1.2, 1.2]).all()  # Giles's are 2, 2, 2, 3/2 and 3/2


def test_a_run_that_falls_short_says_so():
    settings = {"key": 0, "scheme": "milstein"}
    with pytest.warns(dm.DiffmcWarning, match="finest level allowed"):
        result = dm.mlmc(black_scholes(), CALL, tol=0.01, max_level=2, **settings)
    assert result.flags == dm.Doubt.BIASED
    assert result.interval()[0] < EXACT < result.interval()[1] + 0.03
    with pytest.warns(dm.DiffmcWarning, match="before it had met the tolerance"):
        assert dm.mlmc(black_scholes(), CALL, tol=1e-5, max_cost=10**5, **settings).cost <= 10**5
    with pytest.raises(TypeError, match="loops on the host"):
        jax.grad(lambda m: dm.mlmc(m, CALL, tol=0.1, **settings).value)(black_scholes())


def test_a_level_is_not_added_beyond_the_budget(monkeypatch):
    monkeypatch.setattr("diffmc.multilevel.search._bias_limit", lambda tol: 0)
    settings = {"key": 0, "scheme": "euler", "sampler": dm.Plain(), "max_level": 4}
    with pytest.warns(dm.DiffmcWarning, match="before it had met the tolerance"):
        result = dm.mlmc(black_scholes(), CALL, tol=10, max_cost=13_000, **settings)
    assert result.cost <= 13_000
    assert result.flags == dm.Doubt.UNFINISHED


class Miscoupled(dm.BlackScholes):
    """Its coarse paths get the wrong vol."""

    def discretise(self, requests, stepping):
        simulation = super().discretise(requests, stepping)
        return simulation if stepping.stride == 1 else _louder(simulation)


def _louder(simulation):
    def run(coefficients, z, fine):
        return simulation.interpolated(coefficients, 1.2 * z, fine)

    return simulation._replace(interpolated=run)


def test_a_broken_coupling_fails_the_telescoping_check():
    with pytest.warns(dm.DiffmcWarning, match="telescoping"):
        study = dm.mlmc_study(Miscoupled(**BASE), CALL, key=0, max_level=1, scheme="euler")
    assert study.levels.consistency[1] > 2


@pytest.mark.quick
def test_a_study_refuses_to_be_traced():
    with pytest.raises(TypeError, match="mlmc_study loops on the host"):
        jax.jit(lambda model: dm.mlmc_study(model, CALL, key=0))(black_scholes())
