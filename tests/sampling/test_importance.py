"""LSIS, GHS and Robbins-Monro on problems whose best proposal is known."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, special, stats

import diffmc as dm
from tests.helpers import assert_agrees, black_scholes, heston

SLOPES = np.array([0.8, -0.3, 0.0, 0.5])
SIX_SIGMA = dm.Digital(100 * np.exp(0.03 + 6 * 0.2), 1)


def exponential(z):
    return jnp.exp(z @ SLOPES)


def two_tails(z):
    return abs(z[0] + z[1]) > 5 * np.sqrt(2)


def fit(recipe, f=exponential, dim=4):
    return dm.fit(recipe, f, dim, key=0)


@pytest.mark.parametrize(
    ("recipe", "tolerance"),
    [
        (dm.LSIS(), 0.01),
        (dm.LSIS(objective="pseudo_variance"), 0.002),
        (dm.GHS(), 1e-5),
        (dm.RobbinsMonro(), 0.03),
        (dm.RobbinsMonro(optimiser=optax.adam(0.003)), 0.05),
    ],
    ids=["second_moment", "pseudo_variance", "ghs", "robbins_monro", "adam"],
)
def test_an_exponential_is_matched_by_its_own_slopes(recipe, tolerance):
    np.testing.assert_allclose(fit(recipe).shift, SLOPES, atol=tolerance)


def test_a_uniform_shift_is_the_mean_slope():
    np.testing.assert_allclose(fit(dm.RobbinsMonro(uniform=True)).shift, SLOPES.mean(), atol=0.04)


@pytest.mark.parametrize("objective", ["second_moment", "pseudo_variance"])
def test_a_payoff_of_both_signs_gets_the_shift_that_quadrature_finds(objective):
    z = np.linspace(-10, 10, 4001)

    def second_moment(mu):
        return ((np.exp(z / 2) - 1) ** 2 * np.exp(mu**2 / 2 - mu * z) * stats.norm.pdf(z)).sum()

    fitted = fit(dm.LSIS(objective=objective), lambda z: jnp.exp(z[0] / 2) - 1, 1)
    assert fitted.shift[0] == pytest.approx(optimize.minimize_scalar(second_moment).x, abs=0.02)


def test_the_scale_stays_where_the_variance_is_finite():
    narrow = fit(dm.LSIS("shift_scale"), lambda z: jnp.exp(-8 * (z[0] - 2) ** 2), 1)
    assert 2**-0.5 < narrow.proposal.scale < 0.73


@pytest.mark.parametrize(
    ("recipe", "max_step", "cap"),
    [
        (dm.LSIS("shift_scale"), None, 0.01),
        (dm.LSIS(stratify="drift"), None, 0.004),
        (dm.LSIS(), 1 / 100, 0.014),
        (dm.GHS(stratify="eigenvector"), 1 / 4, 0.01),
        (dm.RobbinsMonro(), None, 0.0125),
    ],
    ids=["scale", "strata", "100_steps", "ghs", "robbins_monro"],
)
def test_a_six_sigma_digital(recipe, max_step, cap):
    exact = np.exp(-0.05) * special.ndtr(-6)
    settings = {"key": 0, "paths": 50_000, "sampler": recipe, "max_step": max_step}
    assert_agrees(dm.price(black_scholes(), SIX_SIGMA, **settings), exact, cap=cap * exact)


def test_a_mixture_finds_separate_rare_modes():
    estimate = dm.expectation(two_tails, 4, key=0, sampler=dm.LSIS("mixture"))
    assert_agrees(estimate, 2 * special.ndtr(-5), cap=0.011 * 2 * special.ndtr(-5))
    three = dm.LSIS("mixture", components=3)
    shifts = fit(three, lambda z: z[:3].max() > 4).shift
    np.testing.assert_allclose(np.sort(shifts, 0)[-1], [4.15, 4.15, 4.15, 0], atol=0.2)


def test_a_shift_that_misses_a_mode_warns_and_marks_what_it_prices():
    with pytest.warns(dm.DiffmcWarning, match="raises the variance"):
        fitted = fit(dm.GHS(), two_tails)
    estimate = jax.jit(lambda: dm.expectation(two_tails, 4, key=0, sampler=fitted))()
    assert estimate.flags & dm.Doubt.RAISES_VARIANCE


@pytest.mark.parametrize("recipe", [dm.LSIS(), dm.GHS(), dm.Auto()], ids=["lsis", "ghs", "auto"])
def test_a_payoff_that_never_pays_is_a_failed_fit(recipe):
    with pytest.warns(dm.DiffmcWarning) as caught:
        estimate = dm.expectation(lambda z: z[0] > 1e3, 1, key=0, sampler=recipe)
    assert estimate.flags == dm.Doubt.FIT_FAILED | dm.Doubt.NOTHING_PAID
    assert any("fit failed" in str(warning.message) for warning in caught)


def test_an_overshooting_tilt_has_a_heavy_tail_and_few_effective_paths():
    def run(shift):
        return dm.price(black_scholes(), dm.European(100, 1), key=0, sampler=dm.Tilt(shift))

    with pytest.warns(dm.DiffmcWarning, match="tail is heavy"):
        assert run(8.0).ess < 50
    assert run(1.0).ess > 30_000


def test_a_users_own_density():
    def sample(params, x):
        return params["mean"] + jnp.exp(params["log_scale"]) * x

    def log_density(params, z):
        return jax.scipy.stats.norm.logpdf(z, params["mean"], jnp.exp(params["log_scale"])).sum()

    def f(z):  # f φ is a normal density with variance 2
        return jnp.exp(z @ z / 4 + z[0] / 2)

    family = dm.Density(sample, log_density, {"mean": [0, 0], "log_scale": 0})
    fitted = fit(dm.LSIS(family, objective="pseudo_variance"), f, 2)
    np.testing.assert_allclose(fitted.proposal.params["mean"], [1, 0], atol=0.05)
    assert_agrees(dm.expectation(f, 2, key=0, sampler=fitted), 2 * np.exp(0.25), cap=1e-3)


def test_a_warm_start_saves_stages_and_a_fit_is_tied_to_its_dimension():
    cold = dm.fit(dm.LSIS(), black_scholes(), SIX_SIGMA, key=0)
    warm = dm.fit(dm.LSIS(start=cold), black_scholes(vol=0.205), SIX_SIGMA, key=1)
    assert warm.counts["paths"] < cold.counts["paths"] / 2
    assert "LSIS fitted in dimension 1" in repr(warm)
    assert dm.fit(warm, black_scholes(), SIX_SIGMA, key=0) is warm
    with pytest.raises(ValueError, match="has dimension 1, but this problem has dimension 2"):
        dm.price(black_scholes(), SIX_SIGMA, key=0, sampler=cold, max_step=0.5)


@pytest.mark.parametrize("dim", [6, 400])
def test_the_eigenvector_is_chosen_by_the_papers_criterion(dim):
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, 3)))[0]
    curvatures = np.array([-2.0, 0.42, 0.1])  # |λ / (1 − λ)| is 0.67, 0.72 and 0.11

    def f(z):
        y = z @ axes
        return jnp.exp(y[2] + curvatures @ y**2 / 2)

    fitted = jax.jit(lambda: fit(dm.GHS(stratify="eigenvector"), f, dim))()
    assert abs(fitted.direction @ axes[:, 1]) == pytest.approx(1, abs=1e-6)
    assert fitted.counts["Hessian-vector products"] == min(dim, 40)


def test_several_starts_find_the_higher_of_two_maxima():
    def f(z):
        return jnp.exp(-2 * (z[0] - 1) ** 2) * (z[1] ** 2 + 0.1) + 60 * jnp.exp(
            -30 * (z[0] + 2) ** 2
        )

    assert jax.jit(lambda: fit(dm.GHS(), f, 2))().shift[0] == pytest.approx(-120 / 61, abs=1e-3)


@pytest.mark.parametrize("basis", ["linear", "principal", "polynomial"])
def test_reduced_bases_come_close_to_the_full_drift(basis):
    problem = black_scholes(), dm.Asian(110, np.arange(1, 25) / 24)
    full, reduced = (dm.fit(r, *problem, key=0) for r in (dm.GHS(), dm.GHS(3, basis=basis)))
    assert 0 < np.linalg.norm(full.shift - reduced.shift) < 0.05


def test_a_surrogate_stands_in_for_a_jump():
    model, smooth = heston(), dm.European(125, 0.25)
    own, stand_in = (
        dm.fit(recipe, model, product, key=0)
        for recipe, product in [
            (dm.GHS(), smooth),
            (dm.GHS(surrogate=smooth), dm.Digital(125, 0.25)),
        ]
    )
    np.testing.assert_allclose(stand_in.shift, own.shift, atol=1e-4)
    assert stand_in.variance_ratio > 50


def test_tied_strata_do_not_report_a_zero_error():
    level = special.ndtri(0.3 + 1e-7)
    estimate = dm.expectation(lambda z: z[0] < level, 1, key=0, sampler=dm.Stratified())
    assert estimate.stderr > 0
    assert_agrees(estimate, 0.3 + 1e-7, cap=2e-5)


def test_the_barrier_tilt_mirrors_for_an_up_and_in_put():
    option = dm.Barrier(95, 0.5, 120, "up-and-in", "put", np.arange(1, 25) / 50)
    plain = dm.price(black_scholes(), option, key=0, paths=2**21)
    tilted = dm.price(black_scholes(), option, key=1, sampler=dm.BarrierTilt())
    assert_agrees(tilted, plain.value, cap=0.011 * plain.value, reference_error=plain.stderr)
