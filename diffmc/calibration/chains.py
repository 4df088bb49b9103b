"""A chain as the products, quotes and weights that ``calibrate`` takes."""

import numpy as np

from diffmc.market import black
from diffmc.market.chain import Chain
from diffmc.products.european import European


def quotes_of(chain: Chain, convention: str) -> tuple[list[European], np.ndarray, np.ndarray]:
    """The mids. Each miss counts in half-spreads, and the weights have a mean of 1."""
    if convention == "normal":
        raise ValueError("a chain is quoted_as 'price' or 'black'; got 'normal'")
    quotes, smiles = chain._quotes, chain._smiles()
    time, vol = quotes["time"], quotes["vol"]
    k, slack = (np.concatenate([getattr(x, name) for x in smiles]) for name in ("k", "slack"))
    vega = np.sqrt(time) * black.vega(k, vol * np.sqrt(time))
    in_vols = convention == "black"
    weights = (vega / slack if in_vols else 1 / (slack * chain._scales(time))) ** 2
    options = list(map(European, quotes["strike"], time, quotes["kind"]))
    return (
        options,
        vol if in_vols else (quotes["bid"] + quotes["ask"]) / 2,
        weights / weights.mean(),
    )
