"""The programs that diffmc is timed against."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import QuantLib as ql

_TODAY = ql.Date(1, 1, 2025)
_FINANCEPY = "financepy==1.1.2"
_DAYS = ql.Actual360()


def scalar_c() -> Callable[[], float]:
    """Compile ``libor.c``. The result runs it and gives the seconds that a path took."""
    folder = tempfile.TemporaryDirectory()
    source = Path(__file__).with_name("libor.c")
    subprocess.run(["cc", "-O2", source, "-lm", "-o", "libor"], cwd=folder.name, check=True)
    return lambda: 1e-6 * float(subprocess.check_output([Path(folder.name, "libor")]))


def financepy_heston(model, option, paths: int, steps: int) -> Callable[[], float]:
    """A one-year call by FinancePy's QE scheme. The result gives the seconds that a path took.

    FinancePy pins its own NumPy, so it is installed apart, in ``build/financepy``.
    """
    folder = Path(__file__).parents[1] / "build" / "financepy"
    python, stamp = folder / "bin" / "python", folder / _FINANCEPY
    if not stamp.exists():
        subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", _FINANCEPY], check=True)
        stamp.touch()
    command = [python, "-I", Path(__file__).with_name("financepy_heston.py")]
    worker = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    market = map(float, (model.spot, option.strike, model.rate))
    variance = map(float, (model.v0, model.kappa, model.theta, model.vol_of_vol, model.rho))
    request = json.dumps([*market, paths, steps, *variance])

    def measure() -> float:
        print(request, file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    measure()  # compiles
    return measure


def _flat(rate: float) -> ql.YieldTermStructureHandle:
    ql.Settings.instance().evaluationDate = _TODAY
    return ql.YieldTermStructureHandle(ql.FlatForward(_TODAY, rate, _DAYS))


def _date(time: float) -> ql.Date:
    days = round(time * 360)
    if abs(days - time * 360) > 1e-9:
        raise ValueError(f"{time} is not a whole number of days in a 360-day year")
    return _TODAY + days


def _lognormal(model) -> ql.BlackScholesMertonProcess:
    vol = ql.BlackConstantVol(_TODAY, ql.NullCalendar(), float(model.vol), _DAYS)
    return ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(float(model.spot))),
        _flat(float(model.dividend)),
        _flat(float(model.rate)),
        ql.BlackVolTermStructureHandle(vol),
    )


def quantlib_european(model, option, paths: int) -> float:
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, float(option.strike))
    call = ql.VanillaOption(payoff, ql.EuropeanExercise(_date(option.expiry)))
    settings = {"timeSteps": 1, "requiredSamples": paths, "seed": 1}
    call.setPricingEngine(ql.MCEuropeanEngine(_lognormal(model), "pseudorandom", **settings))
    return call.NPV()


def quantlib_bermudan(model, option, paths: int, pilot: int, seed: int) -> float:
    """A put on equally spaced dates, by QuantLib's Longstaff-Schwartz with antithetic paths."""
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, float(option.product.strike))
    put = ql.VanillaOption(payoff, ql.AmericanExercise(_TODAY, _date(option.dates[-1])))
    engine = ql.MCAmericanEngine(
        _lognormal(model),
        "pseudorandom",
        timeSteps=len(option.dates),
        antitheticVariate=True,
        requiredSamples=paths // 2,
        seed=seed + 1,
        polynomOrder=3,
        nCalibrationSamples=pilot // 2,
        seedCalibration=seed + 2**20,
    )
    put.setPricingEngine(engine)
    return put.NPV()


def quantlib_heston_fit(model, expiries, strikes, vols) -> float:
    """The least sum of squared vol errors, in points, as in QuantLib's own test of its fit."""
    ql.Settings.instance().evaluationDate = _TODAY
    clock, nodes = ql.Actual365Fixed(), [0, *sorted({round(365 * t) for t in expiries})]
    discounts = model.rate.discount([day / 365 for day in nodes]).tolist()
    rates = ql.YieldTermStructureHandle(
        ql.DiscountCurve([_TODAY + day for day in nodes], discounts, clock)
    )
    spot, dividend = float(model.spot), _flat(0.0)
    own = map(float, (model.v0, model.kappa, model.theta, model.vol_of_vol, model.rho))
    heston = ql.HestonModel(
        ql.HestonProcess(rates, dividend, ql.QuoteHandle(ql.SimpleQuote(spot)), *own)
    )
    engine, helpers = ql.AnalyticHestonEngine(heston, 64), []
    for expiry, strike, vol in zip(expiries, strikes, vols, strict=True):
        terms = ql.Period(round(365 * expiry), ql.Days), ql.NullCalendar(), spot, float(strike)
        quote = ql.QuoteHandle(ql.SimpleQuote(float(vol)))
        error = ql.BlackCalibrationHelper.ImpliedVolError
        helpers.append(ql.HestonModelHelper(*terms, quote, rates, dividend, error))
        helpers[-1].setPricingEngine(engine)
    heston.calibrate(
        helpers, ql.LevenbergMarquardt(1e-8, 1e-8, 1e-8), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8)
    )
    return sum((100 * helper.calibrationError()) ** 2 for helper in helpers)


def quantlib_asian(model, option, paths: int, points: str = "pseudorandom", **settings) -> float:
    """An arithmetic Asian call under Black-Scholes, by QuantLib's simulation."""
    process = _lognormal(model)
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


def quantlib_leverage(model, vol: float) -> ql.HestonSLVProcess:
    """Its particle fit to a flat surface for a year, with 91 steps, 100 bins and 32,768 paths."""
    numbers = (float(getattr(model, x)) for x in ("v0", "kappa", "theta", "vol_of_vol", "rho"))
    curves = _flat(float(model.rate)), _flat(float(model.dividend))
    process = ql.HestonProcess(*curves, ql.makeQuoteHandle(float(model.spot)), *numbers)
    local, normals = ql.LocalConstantVol(_TODAY, vol, _DAYS), ql.MTBrownianGeneratorFactory(1)
    fit = ql.HestonSLVMCModel(local, ql.HestonModel(process), normals, _date(1), 91, 100, 2**15)
    return ql.HestonSLVProcess(process, fit.leverageFunction())


def quantlib_paths(process, steps: int, paths: int) -> None:
    """Draws so many paths of a year, and reads nothing from them."""
    uniforms = ql.UniformRandomGenerator(1)
    uniforms = ql.UniformRandomSequenceGenerator(process.factors() * steps, uniforms)
    normals, times = ql.GaussianRandomSequenceGenerator(uniforms), ql.TimeGrid(1.0, steps)
    generator = ql.GaussianMultiPathGenerator(process, list(times), normals, False)
    for _ in range(paths):
        generator.next()
