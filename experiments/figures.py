"""Capriotti's Figure 1, and Exhibits 1 to 6 of Glasserman, Heidelberger and Shahabuddin."""

from pathlib import Path

import jax
import numpy as np
from scipy.stats import norm

import diffmc as dm
from experiments.problems import ghs_loadings, ghs_model
from experiments.style import figure


def capriotti_figure1(folder: Path) -> None:
    model, call = dm.BlackScholes(50, 0.3, 0.05), dm.European(50, 1)
    z = np.linspace(-3, 4.5, 400)
    payoff = jax.vmap(dm.integrand(model, call))(z[:, None])
    price = dm.analytic.black_scholes(spot=50, strike=50, expiry=1, vol=0.3, rate=0.05)
    page, axes = figure()
    axes.plot(z, norm.pdf(z), color="grey", label="original")
    axes.plot(z, payoff * norm.pdf(z) / price, color="black", label="optimal")
    recipes = {
        "GHS": dm.GHS(),
        "LSIS shift": dm.LSIS(),
        "LSIS shift, scale": dm.LSIS("shift_scale"),
    }
    for name, recipe in recipes.items():
        proposal = dm.fit(recipe, model, call, key=0).proposal
        axes.plot(z, norm.pdf(z) / np.exp(proposal._log_weight(z[None])), "--", label=name)
    axes.set(xlabel="z", ylabel="density", title="Figure 1: sampling densities for a call")
    axes.legend()
    page.savefig(folder / "capriotti_figure1.png")


class _OnePath(dm.extend.Sampler):
    z: jax.Array

    def layout(self, paths):
        return dm.extend.Layout(2, 1)

    def draw(self, key, space, block):
        return dm.extend.Draws(self.z[:, None, None] + np.zeros(block.shape))


def _by_factor(axes, vector, title: str, **style) -> None:
    """As in the paper: all of the first factor's steps, then the second's, then the third's."""
    factors = np.reshape(vector, (-1, 3)).T
    axes.plot(np.c_[factors, np.full(3, np.nan)].ravel(), **style)
    axes.set(xlabel="steps of factor 1, then 2, then 3", title=title)


def ghs_exhibits1to6(folder: Path) -> None:
    model = ghs_model()
    page, axes = figure(3, 2)
    factors, drift, short_rate, eigenvector, drifts, eigenvectors = axes.ravel()
    factors.plot(np.arange(1, 82) / 4, ghs_loadings(), label=["factor 1", "factor 2", "factor 3"])
    factors.set(xlabel="years to maturity", ylabel="proportional vol", title="Exhibit 1: factors")

    cap = dm.fit(dm.GHS(stratify="eigenvector"), model, dm.Cap(0.07, 0, 4.75), key=0)
    _by_factor(drift, cap.shift, "Exhibit 2: optimal drift for a five-year cap at 7%")
    dates = np.arange(20) / 4
    simple = dm.simulate(model, dates, key=0, sampler=_OnePath(cap.shift))[0].diagonal()
    short_rate.plot(dates, 400 * np.log1p(simple / 4), label="optimal path")
    short_rate.plot(dates, 100 * model.forwards[:20], label="today's forwards")
    short_rate.set(xlabel="years", ylabel="%", title="Exhibit 3: the short rate")
    along = cap.shift / np.linalg.norm(cap.shift)
    gap = np.linalg.norm(along - cap.direction)
    _by_factor(eigenvector, cap.direction, "", label="best eigenvector")
    title = "Exhibit 4: stratification direction for the cap"
    _by_factor(eigenvector, along, title, label=f"unit drift, {gap:.3f} away", linestyle="--")

    caplet = dm.Caplet(0.07, 9.75)
    fits = {k: dm.fit(dm.GHS(k, "eigenvector"), model, caplet, key=0) for k in (None, 3, 4)}
    panels = (drifts, "shift", "5: drift"), (eigenvectors, "direction", "6: eigenvector")
    for panel, name, title in panels:
        for knots, fitted in fits.items():
            error = np.linalg.norm(getattr(fitted, name) - getattr(fits[None], name))
            style = {"label": f"{knots} knots, error {error:.3f}", "linestyle": "--"}
            heading = f"Exhibit {title} for a ten-year caplet at 7%"
            _by_factor(
                panel, getattr(fitted, name), heading, **(style if knots else {"label": "full"})
            )
    for panel in factors, short_rate, eigenvector, drifts, eigenvectors:
        panel.legend()
    page.savefig(folder / "ghs_exhibits1to6.png")


FIGURES = {job.__name__: job for job in (ghs_exhibits1to6, capriotti_figure1)}
