"""Figures. They need matplotlib, which the ``plot`` extra installs."""

import math
from typing import Any

import numpy as np

from diffmc.core.extras import optional
from diffmc.core.inputs import check_type
from diffmc.exercise.future.exposure import Exposure
from diffmc.market.surface import FittedSurface
from diffmc.multilevel.study import MultilevelStudy

__all__ = ["exposure", "multilevel", "smiles"]


def _figure(**settings: Any) -> Any:
    return optional("matplotlib.pyplot", "plot", "a plot").figure(layout="constrained", **settings)


def exposure(profile: Exposure, title: str | None = None, *, level: float = 0.95) -> Any:
    """Both sides' discounted means with their 95% intervals, and the quantile at ``level``."""
    check_type("profile", profile, Exposure, "what exposure returns")
    figure = _figure(figsize=(7, 4))
    panel, dates = figure.subplots(), profile.dates
    panel.plot(dates, profile.quantile(level), "--", label=f"{100 * level:g}% quantile")
    for name, side in ("positive", profile.positive), ("negative", profile.negative):
        (line,) = panel.plot(dates, side.value, label=f"expected {name}, discounted")
        panel.fill_between(dates, *side.interval(), color=line.get_color(), alpha=0.3, linewidth=0)
    panel.axhline(0, color="k", linewidth=0.5)
    panel.set(xlabel="years", ylabel="exposure")
    panel.legend(fontsize="small")
    if title is not None:
        figure.suptitle(title)
    return figure


def multilevel(study: MultilevelStudy, title: str | None = None) -> Any:
    """Giles's four panels, as a matplotlib figure. For a list they show the first product.

    Above are each level's variance and mean, and below the paths and the cost for each tolerance.
    """
    check_type("study", study, MultilevelStudy, "what mlmc_study returns")
    figure, levels = _figure(figsize=(9, 7 if study.runs else 3.6)), study.levels
    panels = figure.subplots(2 if study.runs else 1, 2).ravel()
    number = np.arange(len(levels.steps))
    for panel, name, rate, fine, difference in [
        (
            panels[0],
            "variance",
            f"β = {np.ravel(levels.beta)[0]:.2f}",
            levels.fine_variance,
            levels.variance,
        ),
        (
            panels[1],
            "|mean|",
            f"α = {np.ravel(levels.alpha)[0]:.2f}",
            levels.fine_mean,
            levels.mean,
        ),
    ]:
        own, change = (abs(x).reshape(len(number), -1)[:, 0] for x in (fine, difference))
        own = np.where(own > 1e-12 * own.max(), own, np.nan)
        panel.semilogy(number, own, "o-", label="fine")
        panel.semilogy(number[1:], change[1:], "s--", label=f"fine − coarse, {rate}")
        panel.set(xlabel="level", ylabel=name, xticks=number)
    if study.runs:
        for run in study.runs:
            panels[2].semilogy(run.levels.paths, "o-", label=f"tol = {run.tol:g}")
        panels[2].set(xlabel="level", ylabel="paths")
        panels[2].xaxis.get_major_locator().set_params(integer=True)
        tols, single, cost = np.transpose(
            [[r.tol, r.single_level_cost, r.cost] for r in study.runs]
        )
        panels[3].loglog(tols, tols**2 * single, "o-", label="one level")
        panels[3].loglog(tols, tols**2 * cost, "s--", label="multilevel")
        panels[3].set(xlabel="tol", ylabel="tol² × cost")
    for panel in panels:
        panel.legend(fontsize="small")
    if title is not None:
        figure.suptitle(title)
    return figure


def smiles(surface: FittedSurface, title: str | None = None) -> Any:
    """A panel for each expiry, with the fitted vols against the bids and asks."""
    check_type("surface", surface, FittedSurface, "what market.fit_surface returns")
    quotes, (bids, asks) = surface.chain._quotes, surface.chain._vol_spreads()
    times = np.unique(quotes["time"])
    columns = math.ceil(math.sqrt(len(times)))
    rows = math.ceil(len(times) / columns)
    figure = _figure(figsize=(1 + 3 * columns, 1 + 2.2 * rows))
    for i, time in enumerate(times):
        own, panel = quotes["time"] == time, figure.add_subplot(rows, columns, i + 1)
        quoted, expiry = quotes["strike"][own], quotes["expiry"][own][0]
        strikes = np.linspace(0.97 * quoted[0], 1.03 * quoted[-1], 200)
        panel.plot(quoted, 100 * asks[own], "v", color="C3", markersize=2, label="ask")
        panel.plot(strikes, 100 * surface.vol(time, strikes), "k", linewidth=0.7, label="fit")
        panel.plot(quoted, 100 * bids[own], "^", color="C0", markersize=2, label="bid")
        panel.set_title(str(expiry) if expiry.dtype.kind == "M" else f"{time:.3g} years", size=10)
    figure.axes[0].legend(fontsize="small")
    figure.supxlabel("strike")
    figure.supylabel("implied vol, %")
    if title is not None:
        figure.suptitle(title)
    return figure
