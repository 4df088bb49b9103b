"""The programs that diffmc is timed against."""

import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import QuantLib as ql

_TODAY = ql.Date(1, 1, 2025)
_DAYS = ql.Actual360()


def scalar_c() -> Callable[[], float]:
    """Compile ``libor.c``. The result runs it and gives the seconds that a path took."""
    folder = tempfile.TemporaryDirectory()
    source = Path(__file__).with_name("libor.c")
    subprocess.run(["cc", "-O2", source, "-lm", "-o", "libor"], cwd=folder.name, check=True)
    return lambda: 1e-6 * float(subprocess.check_output([Path(folder.name, "libor")]))


def _flat(rate: float) -> ql.YieldTermStructureHandle:
    ql.Settings.instance().evaluationDate = _TODAY
    return ql.YieldTermStructureHandle(ql.FlatForward(_TODAY, rate, _DAYS))


def _date(time: float) -> ql.Date:
    days = round(time * 360)
    if abs(days - time * 360) > 1e-9:
        raise ValueError(f"{time} is not a whole number of days in a 360-day year")
    return _TODAY + days


def quantlib_asian(model, option, paths: int, points: str = "pseudorandom", **settings) -> float:
    """An arithmetic Asian call under Black-Scholes, by QuantLib's simulation."""
    vol = ql.BlackConstantVol(_TODAY, ql.NullCalendar(), float(model.vol), _DAYS)
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(float(model.spot))),
        _flat(float(model.dividend)),
        _flat(float(model.rate)),
        ql.BlackVolTermStructureHandle(vol),
    )
    dates = [_date(time) for time in option.fixings]
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, float(option.strike))
    asian = ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic, 0.0, 0, dates, payoff, ql.EuropeanExercise(dates[-1])
    )
    settings = {"brownianBridge": False, "seed": 1} | settings
    asian.setPricingEngine(
        ql.MCDiscreteArithmeticAPEngine(process, points, requiredSamples=paths, **settings)
    )
    return asian.NPV()


def _heston_call(model, option) -> tuple[ql.HestonProcess, ql.VanillaOption]:
    process = ql.HestonProcess(
        _flat(float(model.rate)),
        _flat(float(model.dividend)),
        ql.QuoteHandle(ql.SimpleQuote(float(model.spot))),
        *map(float, (model.v0, model.kappa, model.theta, model.vol_of_vol, model.rho)),
        ql.HestonProcess.QuadraticExponentialMartingale,
    )
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, float(option.strike))
    return process, ql.VanillaOption(payoff, ql.EuropeanExercise(_date(option.expiry)))


def quantlib_heston(model, option, paths: int, steps: int) -> float:
    """A European call by QuantLib's QE scheme with martingale correction."""
    process, call = _heston_call(model, option)
    call.setPricingEngine(
        ql.MCEuropeanHestonEngine(
            process, "pseudorandom", timeSteps=steps, requiredSamples=paths, seed=1
        )
    )
    return call.NPV()


def quantlib_heston_fourier(model, option) -> float:
    process, call = _heston_call(model, option)
    call.setPricingEngine(ql.AnalyticHestonEngine(ql.HestonModel(process), 1e-12, 100_000))
    return call.NPV()
