"""Figures. They need matplotlib, which the ``plot`` extra installs."""

from typing import Any

import numpy as np

from diffmc.core.inputs import check_type
from diffmc.multilevel.study import MultilevelStudy

__all__ = ["multilevel"]


def _figure(**settings: Any) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plots need matplotlib: pip install matplotlib") from error
    return pyplot.figure(layout="constrained", **settings)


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
