"""Dates are data: new ones compile nothing, and padding changes no result."""

import contextlib
import gc
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.backend import get_backend

import diffmc as dm
from diffmc import extend
from diffmc.engine import estimate
from diffmc.engine.plan import plan
from diffmc.engine.programs import store
from tests import helpers
from tests.helpers import assert_agrees, assert_trees_close, compilations, reusing_programs

SMALL = {"key": 0, "paths": 512}


def curve(day):
    return dm.Curve(np.array([0.3, 1, 2]) - day / 365, [0.01, 0.02, 0.025])


def dates(day, count):
    """Both their places and their number change with the day."""
    return (1 + day / 50) * np.arange(1, count - day + 1) / count


def black_scholes(day, **changes):
    return helpers.black_scholes(rate=curve(day), **changes)


def calls(day, count):
    return [dm.European(90 + i, 0.3 + day / 50 + i % 3 / 4) for i in range(count - day)]


def seasoned_asian(day):
    option = dm.Asian(100, dates(day, 11), past=np.full(2 + day, 95.0))
    return dm.greeks(black_scholes(day), option, **SMALL)


def heston_asian(day):
    option = dm.Asian(100, dates(day, 7), weights=np.arange(1, 8 - day))
    return dm.greeks(helpers.heston(rate=curve(day)), option, max_step=0.1, **SMALL)


def barrier(day):
    model = helpers.black_scholes(vol=dm.VolCurve([0.5 + day / 9, 1], [0.2, 0.25]))
    option = dm.Barrier(100, 1.1, 90, "down-and-out", monitoring=dates(day, 11), rebate=1)
    return dm.greeks(model, option, **SMALL)


def terms_of_a_list(day):
    watched = dates(0, 3) + day / 99
    note = dm.Autocallable(
        100, watched, 0.05, trigger=[1, 1.1, 0.9], knock_in=0.8, missed=1, monitoring=watched
    )
    held = dm.Portfolio([dm.Lookback(None, 1.1, monitoring=dates(day, 7)), note], [1, 2])
    items = [*calls(0, 3), held, dm.European(90, 1 + day / 7)]
    return dm.greeks(black_scholes(day), items, terms=True, **SMALL)


def scores_with_dividends(day):
    model = helpers.merton(discrete_dividends=dm.Dividends([0.2 + day / 99, 0.5, 3], 1))
    return dm.greeks(model, dm.Asian(100, dates(day, 6)), method="likelihood_ratio", **SMALL)


def jumps_inside_steps(day):
    option = dm.Barrier(100, 0.53 + day / 99, 90, "down-and-out")
    return dm.price(helpers.merton(), option, max_step=0.1, **SMALL)


def local_vol(day):
    return dm.greeks(helpers.local_vol(), dm.European(100, 0.7 + day / 9), max_step=0.13, **SMALL)


def gamma_of_an_equation(day):
    option = dm.Digital(100, 0.6 + day / 9)
    return dm.hessian(helpers.gbm(), option, wrt="x0", max_step=0.13, **SMALL)


def theta(day):
    option = dm.Asian(100, expiry=0.4 + day / 13)
    return dm.theta(black_scholes(day), option, max_step=0.07, **SMALL)


def bumps(day):
    option = dm.DoubleBarrier(100, 1.2, 80, 130, monitoring=dates(day, 11))
    return dm.greeks(black_scholes(day), option, method="bump", sampler=dm.Antithetic(), **SMALL)


def principal_order(day):
    sampler = dm.Sobol(order="principal")
    return dm.price(black_scholes(day), dm.Asian(100, dates(day, 11)), sampler=sampler, **SMALL)


def tolerance(day):
    return dm.price(black_scholes(day), calls(day, 7), key=0, tol=0.01)


def bermudan(day):
    model = black_scholes(day, discrete_dividends=dm.Dividends([0.4 + day / 50], 1))
    option = dm.Bermudan(dm.European(100, 1 + day / 9, "put"), [0.25, 0.5 + day / 9])
    return dm.price(model, option, **SMALL)


def levels(day):
    found = dm.mlmc(black_scholes(day), calls(day, 4), key=0, tol=0.5, scheme="euler", max_level=2)
    return found.value, found.stderr


def fitted_sampler(day):
    option = dm.Asian(110, dates(0, 3) + day / 9)
    return dm.price(black_scholes(day), option, sampler=dm.RobbinsMonro(), **SMALL)


def calibration(day):
    options = calls(day, 7)
    quotes, start = np.full(len(options), 0.25), black_scholes(day)
    return dm.calibrate(start, options, quotes, free="vol", quoted_as="black", **SMALL).values


def libor_book(day):
    model = helpers.libor(12, accrual=[0.5 - day / 99, *[0.5] * 11])
    on = model.tenor.dates
    items = [
        dm.Swaption(0.045, on[2 + day], 1.5 + day / 2, period=0.5),
        dm.FlexCap(0.045, on[1], on[5 + day], 2),
        dm.Cap(0.045, on[day], on[6]),
    ]
    return dm.greeks(model, dm.Portfolio(items), **SMALL)


def hjm_bermudan(day):
    option = dm.Bermudan(dm.Swaption(0.045, 0.5 + day / 2, 2.5), np.arange(1, 4) / 2 + day / 2)
    return dm.price(helpers.hjm(), option, max_step=0.25, **SMALL)


def payoff_terms(day):
    def paid(spots, params):
        return dm.positive(spots.mean() - params["strike"])

    option = dm.Payoff(paid, dates(0, 3) + day / 9, params={"strike": 100})
    grid = dm.VolGrid([0, 1 + day / 9], [80, 120], [[0.3, 0.2], [0.25, 0.2]])
    return dm.greeks(dm.LocalVol(100, grid, 0.02), option, terms=True, max_step=1, **SMALL)


def quoted_surface(day):
    expiries, strikes = np.repeat([0.5, 1.0], 3) - day / 99, np.array([85, 100, 115] * 2) + day
    surface = dm.ImpliedSurface(expiries, strikes, helpers.smile(strikes, expiries))
    return dm.greeks(
        dm.LocalVol(100, surface, 0.02), dm.European(100, 0.7 + day / 99), max_step=0.13, **SMALL
    )


def exercise_dates(day):
    option = dm.Bermudan(dm.European(100, 1.1, "put"), dates(day, 7))
    return dm.greeks(black_scholes(day), option, **SMALL)


def strata_and_a_shift(day):
    option = dm.Asian(100, dates(day, 11))
    each = dm.Stratified(), dm.Tilt(0.1)
    return [dm.price(black_scholes(day), option, sampler=sampler, **SMALL) for sampler in each]


def knots(day):
    option = dm.Asian(120, dates(0, 7) + day / 9)
    return dm.price(black_scholes(day), option, sampler=dm.LSIS(knots=2), **SMALL)


def towards_a_barrier(day):
    watched = dates(0, 7) + day / 9
    option = dm.Barrier(100, watched[-1], 85, "down-and-in", monitoring=watched)
    return dm.price(black_scholes(day), option, sampler=dm.BarrierTilt(), **SMALL)


def users_model(day):
    model = helpers.Lognormal(100, 0.2, curve(day))
    return dm.greeks(model, dm.Barrier(100, 1 + day / 9, 90, "down-and-out"), max_step=0.2, **SMALL)


JOBS = [
    *(seasoned_asian, heston_asian, barrier, terms_of_a_list, scores_with_dividends),
    *(jumps_inside_steps, local_vol, gamma_of_an_equation, theta, bumps, principal_order),
    *(tolerance, bermudan, levels, fitted_sampler, calibration, libor_book, hjm_bermudan),
    *(payoff_terms, quoted_surface, exercise_dates, strata_and_a_shift, knots, towards_a_barrier),
    users_model,
]


@pytest.mark.exhaustive_for(
    *("local_vol", "fitted_sampler", "bermudan", "strata_and_a_shift", "bumps", "barrier"),
    *("users_model", "payoff_terms", "hjm_bermudan", "knots", "scores_with_dividends"),
    *("terms_of_a_list", "gamma_of_an_equation", "jumps_inside_steps"),
)
@pytest.mark.parametrize("job", JOBS, ids=lambda job: job.__name__)
def test_new_dates_compile_nothing_and_give_what_constant_dates_do(job, monkeypatch):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dm.DiffmcWarning)  # the flags are compared below
        job(0)
        with reusing_programs():
            found = job(1)
        monkeypatch.setattr(plan, "_takes_dates_as_data", lambda *_: False)
        assert_trees_close(found, job(1), rtol=1e-7, atol=1e-9)


@pytest.mark.quick
def test_every_count_of_fixings_in_a_size_agrees_with_the_formula():
    market = {"spot": 100, "vol": 0.3, "rate": 0.04}
    for count in range(17, 25):
        terms = {"strike": 100, "fixings": np.arange(count) / 11, "past": np.full(25 - count, 90.0)}
        option = dm.Asian(**terms, average="geometric")
        with compilations() as seen:
            found = dm.price(dm.BlackScholes(**market), option, key=count)
        assert count == 17 or not seen
        assert_agrees(found, dm.analytic.geometric_asian(**market, **terms), cap=0.004)


def test_quotes_that_go_missing_compile_nothing():
    model = helpers.heston()
    for day in range(2):
        options = calls(day, 23)
        with reusing_programs() if day else contextlib.nullcontext():
            quotes, start = dm.closed_form(model, options), helpers.heston(v0=0.09)
            fit = dm.calibrate(start, options, quotes, free="v0", pricer="closed_form")
        assert float(fit.model.v0) == pytest.approx(0.04)
        assert len(fit.residuals) == len(options)


@pytest.mark.quick
@pytest.mark.parametrize(("sampler", "programs"), [(dm.Sobol(), 3), (dm.Antithetic(), 2)])
def test_few_programs_serve_every_count_of_paths(sampler, programs, monkeypatch):
    def price(paths):
        return dm.expectation(
            lambda z: jnp.cos(z[0] + z[2]), 3, key=0, paths=paths, sampler=sampler
        )

    price(100)
    with compilations() as seen:
        found = {int(paths): price(int(paths)) for paths in np.geomspace(100, 1e5, 40)}
    assert len(seen) < programs
    monkeypatch.setattr(estimate.OpenRun, "of", lambda run: run)
    for paths in list(found)[::13]:
        assert_trees_close(found[paths], price(paths))
    assert_agrees(found[100_000], np.exp(-1), cap=0.003)


class Cliquet(extend.Product):
    cap: jax.Array = extend.number()
    resets: tuple[float, ...] = extend.dates()

    def schedule(self, model):
        return extend.Schedule(extend.Spot((0, *self.resets)), self.resets[-1])

    def cashflows(self, spots):
        return jnp.minimum(spots[1:] / spots[:-1], self.cap).sum()


@pytest.mark.quick
def test_a_users_product_can_have_its_dates_as_data():
    model = helpers.black_scholes(rate=0)
    for gap in 0.25, 0.3:
        with reusing_programs() if gap == 0.3 else contextlib.nullcontext():
            found = dm.price(model, Cliquet(1.0, (gap, 2 * gap, 3 * gap)), key=0)
        put = dm.analytic.black_scholes(spot=1, strike=1, expiry=gap, vol=0.2, rate=0, kind="put")
        assert_agrees(found, 3 * (1 - put), cap=1e-4)


@pytest.mark.quick
def test_the_store_frees_the_programs_used_least_recently(monkeypatch):
    def run(dim):
        dm.expectation(lambda z: z.sum(), dim, key=0, paths=8, sampler=dm.Plain())
        gc.collect()
        return len(get_backend().live_executables())

    monkeypatch.setattr("diffmc.engine.programs.compiled.PROGRAMS", store.Store(4))
    counts = [run(dim) for dim in (1, 2, 1, 3, 1, 4, 1, 5, 1, 6)]
    assert counts[-1] <= counts[-5]
    with reusing_programs():
        run(1)
    with compilations() as seen:
        run(2)
    assert seen
