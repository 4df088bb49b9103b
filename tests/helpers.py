import contextlib
import csv
import json
import os
import subprocess
import sys
import textwrap
from pathlib import Path
from unittest import mock

import chex
import jax
import numpy as np
import pytest

import diffmc as dm
from diffmc.engine.plan.planned import Planned

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT.parent / "shared" / "reference"

BASE = {"spot": 100.0, "vol": 0.2, "rate": 0.05}


def black_scholes(**changes):
    return dm.BlackScholes(**BASE | changes)


def heston(**changes):
    values = {"spot": 100, "v0": 0.04, "kappa": 1.5, "theta": 0.04, "vol_of_vol": 0.3}
    return dm.Heston(**values | {"rho": -0.7, "rate": 0.03} | changes)


def sabr(**changes):
    values = {"forward": 100, "alpha": 2.0, "beta": 0.5, "nu": 0.4, "rho": -0.4, "rate": 0.03}
    return dm.SABR(**values | changes)


def rough_bergomi(**changes):
    values = {"spot": 100, "xi": 0.04, "eta": 1.2, "hurst": 0.1, "rho": -0.7, "rate": 0.03}
    return dm.RoughBergomi(**values | changes)


def curve_vols(rates=8):
    return np.c_[np.linspace(0.25, 0.15, rates - 1), np.linspace(-0.1, 0.1, rates - 1)]


def libor(rates=8, **changes):
    values = {"forwards": np.linspace(0.04, 0.05, rates), "vols": curve_vols(rates), "accrual": 0.5}
    return dm.LiborMarketModel(**values | changes)


def hjm(**changes):
    values = {"forwards": np.linspace(0.04, 0.05, 8), "vols": curve_vols(), "accrual": 0.5}
    return dm.HJM(**values | changes)


def decaying_vol(level, decay, time, fixing, forward):
    return level * jax.numpy.exp(-decay * (fixing - time))


def assert_agrees(estimate, expected, *, cap, reference_error=0.0, bias=0.0, errors=4.0):
    """The miss is within so many standard errors, and the standard error is at most ``cap``."""
    value, stderr = estimate if isinstance(estimate, tuple) else (estimate.value, estimate.stderr)
    value, stderr = np.asarray(value), np.asarray(stderr)
    assert np.all(stderr <= cap), f"standard error {stderr} is above {cap}"
    allowed = errors * np.hypot(stderr, reference_error) + bias + 1e-12 * np.abs(expected)
    miss = np.abs(value - np.asarray(expected))
    assert np.all(miss <= allowed), f"{value} ± {stderr} misses {expected}"


def assert_trees_close(actual, expected, rtol=1e-9, atol=1e-11):
    actual, expected = jax.tree.leaves(actual), jax.tree.leaves(expected)
    chex.assert_trees_all_close(actual, expected, rtol=rtol, atol=atol)
    assert not any(np.isnan(x).any() for x in actual)  # chex takes NaN to equal NaN


def sample_mean(x):
    return np.mean(x, 0), np.std(x, 0, ddof=1) / np.sqrt(len(x))


def _reference(path):
    if not path.exists():
        pytest.skip("needs the published reference data in ../shared/reference")
    return path.read_text()


def reference_prices(name):
    return json.loads(_reference(REFERENCE / "prices" / f"{name}.json"))


def reference_table(name):
    def number(text):
        with contextlib.suppress(ValueError):
            return float(text)
        return text

    rows = csv.DictReader(_reference(REFERENCE / "tables" / f"{name}.csv").splitlines())
    return [{column: number(text) for column, text in row.items()} for row in rows]


@contextlib.contextmanager
def compilations():
    """Collects an entry for each program that XLA compiles."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@contextlib.contextmanager
def reusing_programs():
    """No problem may be traced again, and nothing at all may be compiled."""
    untraceable = chex.assert_max_traces(Planned._kernel, n=0)
    with mock.patch.object(Planned, "_kernel", untraceable), compilations() as seen:
        yield
    assert not seen


def fresh_python(code, **variables):
    """Run code in a new process, without this one's JAX settings, and return what it prints."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_"))}
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        env=environment | variables,
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def market_file(name):
    path = REFERENCE.parent / "market" / f"{name}.csv"
    _reference(path)
    return path


def slope(x, y):
    """The power of ``x`` that ``|y|`` follows, for each column."""
    return np.polyfit(np.log(x), np.log(np.abs(y)), 1)[0]


def gbm_drift(x, t, params):
    return params["rate"] * x


def gbm_diffusion(x, t, params):
    return params["vol"] * x


def gbm(**changes):
    """Black-Scholes, as a user would write it."""
    return dm.SDE(gbm_drift, gbm_diffusion, 100.0, {"rate": 0.05, "vol": 0.2}, rate=0.05, **changes)


class Lognormal(dm.extend.SteppedModel):
    """Black-Scholes on a curve, as a user would state its step."""

    spot: jax.Array = dm.extend.number(above=0)
    vol: jax.Array = dm.extend.number(at_least=0)
    rate: dm.Curve = dm.extend.number()

    schemes = ("exact",)

    def start(self):
        return self.spot

    def step(self, spot, z, time, dt):
        growth = self.rate.discount(time) / self.rate.discount(time + dt)
        return spot * growth * jax.numpy.exp(self.vol * dt**0.5 * z[0] - self.vol**2 * dt / 2)


def two_assets(**changes):
    values = {"spot": [100, 95], "vol": [0.2, 0.3], "rate": 0.05, "correlation": 0.5}
    return dm.BlackScholes(**values | changes)


JUMPS = {"jump_intensity": 1.0, "jump_log_mean": -0.1, "jump_log_std": 0.15}


def merton(**changes):
    return dm.Merton(**BASE | JUMPS | changes)


def bates(**changes):
    return dm.Bates(100, 0.04, 1.5, 0.04, 0.3, -0.7, **{"rate": 0.03} | JUMPS | changes)


def smile(strike, expiry):
    k = np.log(np.asarray(strike) / 100)
    return 0.2 - 0.1 * k / np.sqrt(1 + expiry) + 0.15 * k**2 / (1 + expiry) + 0.01 * expiry


def local_vol(**changes):
    expiries, strikes = np.repeat([0.5, 1.0], 3), np.array([85, 100, 115, 80, 100, 125])
    surface = dm.ImpliedSurface(expiries, strikes, smile(strikes, expiries))
    return dm.LocalVol(100, surface, **{"rate": 0.03} | changes)


def leveraged(**changes):
    grid = dm.VolGrid([0, 1], [70, 100, 130], [[1.4, 1.0, 0.8], [1.2, 1.1, 0.7]])
    return dm.StochasticLocalVol(heston(**changes), grid)


def market_of(row):
    """A reference row's spot, vol and curves."""
    return {name: row[name] for name in ("spot", "vol", "rate", "dividend")}
