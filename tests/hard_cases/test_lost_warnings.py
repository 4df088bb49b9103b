"""Whatever ``greeks`` doubts, a transformation of ``price`` must warn of, or give NaN."""

import functools
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffmc as dm
from diffmc import Doubt
from diffmc.core.doubts import EXPLANATIONS, FATAL
from tests.exercise.test_exposure import Forgetful
from tests.helpers import black_scholes, heston, merton, reusing_programs

CALL, SMALL = dm.European(100, 1), {"paths": 512, "sampler": dm.Plain()}
ROUGH = {"v0": 0.03, "kappa": 0.8, "theta": 0.05, "vol_of_vol": 0.9, "rate": 0.01}


def payoff(fn):
    return dm.Payoff(lambda spots: fn(spots[0]), [1])


def spot_and(product, **settings):
    return 100.0, lambda x: black_scholes(spot=x), product, SMALL | settings


def fitted_with(doubt):
    sampler = dm.fit(dm.LSIS(pilot=128), black_scholes(), CALL, key=0)
    return eqx.tree_at(lambda s: s.flags, sampler, jnp.uint32(doubt.value))


def square_root(x):
    def diffusion(r, t):
        return 0.25 * jnp.sqrt(jnp.maximum(r, 1e-12))

    return dm.SDE(lambda r, t: 0.3 * (0.03 - r), diffusion, x, rate=lambda r, t: r)


class Rough(dm.Heston):
    rough_fields = ("v0",)

    def discretise(self, requests, stepping):
        return super().discretise(requests, stepping)._replace(rough=True)


def butterfly(x):
    with warnings.catch_warnings(action="ignore"):
        return dm.LocalVol(x, dm.ImpliedSurface([1] * 3, [95, 100, 105], [0.2, 0.26, 0.2]), 0)


def early(kind="put", **settings):
    return dm.Bermudan(dm.European(100, 1, kind), [0.5], **{"pilot": 4096} | settings)


# For each: the point, the model there, the product and the keywords.
FIRST_ORDER = {
    Doubt.INVALID_INPUT: lambda: (
        -0.2,
        lambda x: eqx.tree_at(lambda m: m.vol, black_scholes(), x),
        CALL,
        SMALL,
    ),
    Doubt.IMPLAUSIBLE_INPUT: lambda: (100.0, butterfly, CALL, SMALL | {"max_step": 0.5}),
    Doubt.NON_FINITE: lambda: spot_and(payoff(lambda s: jnp.log(s - 90))),
    Doubt.NOTHING_PAID: lambda: spot_and(payoff(lambda s: dm.indicator(s - 10))),
    Doubt.HEAVY_TAIL: lambda: (
        0.02,
        square_root,
        dm.Payoff(lambda r: 1.0, [5]),
        {"max_step": 0.05},
    ),
    Doubt.FIT_FAILED: lambda: spot_and(dm.European(1e9, 1), sampler=dm.LSIS(pilot=128)),
    Doubt.RAISES_VARIANCE: lambda: spot_and(CALL, sampler=fitted_with(Doubt.RAISES_VARIANCE)),
    Doubt.MISSED_JUMP: lambda: spot_and(payoff(lambda s: s > 100)),
    Doubt.JUMPING_MODEL: lambda: (
        100.0,
        lambda x: dm.LocalVol(x, lambda spot, time: jnp.where(spot < 90, 0.4, 0.15), 0),
        CALL,
        SMALL | {"max_step": 0.25},
    ),
    Doubt.ON_A_BOUND: lambda: (0.0, lambda x: merton(jump_intensity=x), CALL, SMALL),
    Doubt.UNSTABLE: lambda: (
        0.03,
        lambda x: heston(**ROUGH | {"v0": x}),
        CALL,
        SMALL | {"scheme": "euler", "max_step": 1 / 32},
    ),
    Doubt.STEP_BIAS: lambda: (
        0.5,
        lambda x: dm.LiborMarketModel(np.full(6, 0.04), jnp.full(5, x), 1.0),
        dm.Caplet(0.04, 5),
        {},
    ),
    Doubt.MISSED_MEAN: lambda: (0.6, lambda x: black_scholes(vol=x), dm.European(100, 50), SMALL),
    Doubt.POOR_EXERCISE: lambda: spot_and(early(basis=lambda x: x[:1] ** 2)),
    Doubt.EX_DIVIDEND: lambda: (
        100.0,
        lambda x: black_scholes(spot=x, discrete_dividends=dm.Dividends([0.5], 5)),
        early("call"),
        SMALL,
    ),
    Doubt.FEW_EXERCISE_DATES: lambda: spot_and(
        dm.American(dm.European(110, 5, "put"), steps=4, pilot=4096)
    ),
    Doubt.POOR_REGRESSION: lambda: spot_and(dm.CVA(Forgetful(), [1.5], 0.02, 0.4, pilot=4096)),
    Doubt.FIXED_REGRESSION: lambda: spot_and(
        dm.CVA(CALL, [0.5], 0.02, 0.4, threshold=0, margin_period=0.04, pilot=4096)
    ),
}
SECOND_ORDER = {
    Doubt.MISSED_KINK: lambda: spot_and(payoff(lambda s: jnp.maximum(s - 100, 0))),
    Doubt.FIXED_POLICY: lambda: spot_and(early()),
    Doubt.UNSTABLE: lambda: (
        0.03,
        lambda x: Rough(100, x, 1.5, 0.04, 0.3, -0.7, 0.03),
        CALL,
        SMALL | {"max_step": 0.25},
    ),
}
ELSEWHERE = {
    # These come from loops on the host, which refuse every transformation.
    *(Doubt.UNFINISHED, Doubt.BIASED, Doubt.UNCOUPLED, Doubt.SLOW_LEVELS, Doubt.UNSETTLED),
    # These need float32 (test_runtime), the likelihood ratio (below) or a cluster (test_devices).
    *(Doubt.ROUNDING, Doubt.NO_DENSITY, Doubt.MISMATCH),
}
TRANSFORMATIONS = {
    "grad": jax.grad,
    "jacfwd": jax.jacfwd,
    "jit of grad": lambda f: jax.jit(jax.grad(f)),
    "jit of jacfwd": lambda f: jax.jit(jax.jacfwd(f)),
    "grad of jit": lambda f: jax.grad(jax.jit(f)),
    "vmap of grad": lambda f: lambda x: jax.vmap(jax.grad(f))(jnp.full(2, x)),
    "hessian": jax.hessian,
    "jit of hessian": lambda f: jax.jit(jax.hessian(f)),
}


def heard(fn, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = jax.block_until_ready(fn(*arguments, **keywords))
    return result, " ".join(str(each.message) for each in caught)


def words(doubt):
    return max(EXPLANATIONS[doubt].replace("{", "}").split("}"), key=len)


def test_the_table_has_every_doubt():
    assert {*FIRST_ORDER, *SECOND_ORDER, *ELSEWHERE} == set(Doubt)


def table():
    """Every doubt meets every transformation. CI has the time for two each, and all for two."""
    thorough = Doubt.MISSED_JUMP, Doubt.NOTHING_PAID
    # These go as others do.
    costly = Doubt.FEW_EXERCISE_DATES, Doubt.POOR_REGRESSION, Doubt.FIXED_REGRESSION
    for doubt in FIRST_ORDER:
        for name in TRANSFORMATIONS:
            usual = doubt in thorough or name in ("jacfwd", "jit of grad")
            marks = () if usual and doubt not in costly else pytest.mark.exhaustive
            yield pytest.param(FIRST_ORDER, doubt, name, id=f"{doubt.name}, {name}", marks=marks)
    for doubt in SECOND_ORDER:
        for name in "hessian", "jit of hessian":
            yield pytest.param(SECOND_ORDER, doubt, name, id=f"second {doubt.name}, {name}")


@pytest.mark.parametrize(("cases", "doubt", "transformation"), list(table()))
def test_a_doubt_survives_a_transformation(cases, doubt, transformation):
    point, model, product, settings = cases[doubt]()

    def value(x):
        return dm.price(model(x), product, key=0, **settings).value

    if doubt in FATAL and transformation in ("grad", "jacfwd", "hessian"):  # the value is known
        with pytest.raises(ValueError, match="must be"):
            TRANSFORMATIONS[transformation](value)(point)
        return
    result, said = heard(TRANSFORMATIONS[transformation](value), point)
    assert np.isnan(result).all() if doubt in FATAL else words(doubt) in said


def test_an_arbitrage_is_flagged_and_announced_inside_jit():
    price = functools.partial(dm.price, product=CALL, key=0, max_step=0.5, **SMALL)
    for fn in price, jax.jit(price):
        estimate, said = heard(fn, heard(butterfly, 100.0)[0])
        assert estimate.flags == Doubt.IMPLAUSIBLE_INPUT
        assert "repriced" in said


def test_only_the_doubtful_calls_of_one_program_warn():
    def value(strike):
        return dm.price(black_scholes(), dm.European(strike, 1), key=0, **SMALL).value

    batch = jax.jit(jax.vmap(value))
    usual, far = jnp.array([100.0, 110]), jnp.array([100.0, 1e4])
    assert not heard(batch, usual)[1]
    with reusing_programs():
        assert "nothing paid" in heard(batch, far)[1]


def test_a_filter_of_errors_does_not_stop_a_program_on_several_devices():
    price = jax.jit(lambda: dm.price(black_scholes(), dm.European(1e4, 1), key=0))
    with warnings.catch_warnings(record=True, action="error") as shown:
        assert jax.block_until_ready(price()).flags == Doubt.NOTHING_PAID
    assert "nothing paid" in str(shown[0].message)


def test_greeks_inside_jit_warn_and_a_missing_density_is_nan():
    def risk(model, **settings):
        return dm.greeks(model, CALL, key=0, **SMALL, **settings).value.spot

    assert "on a bound" in heard(jax.jit(risk), merton(jump_intensity=0))[1]
    scored = jax.jit(functools.partial(risk, method="likelihood_ratio"))
    assert np.isnan(scored(black_scholes(vol=0)))


def test_gamma_stays_quiet_where_only_the_variances_second_derivatives_are_rough():
    def value(spot):
        model = Rough(spot, 0.04, 1.5, 0.04, 0.3, -0.7, 0.03)
        return dm.price(model, CALL, key=0, paths=4096, max_step=0.25).value

    assert jax.hessian(value)(100.0) > 0


def test_simulate_warns_of_an_implausible_input_inside_jit():
    paths = jax.jit(lambda vol: dm.simulate(black_scholes(vol=vol), 1, key=0, paths=4))
    assert "implausible" in heard(paths, 20.0)[1]
