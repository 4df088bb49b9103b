"""Which of a chain's quotes are kept, and why each of the others is not."""

from typing import NamedTuple

import numpy as np

from diffmc.core.days import years
from diffmc.core.limits import MAX_SMILE, check_count
from diffmc.market import black
from diffmc.market.columns import Columns
from diffmc.market.convexity import contradicted
from diffmc.market.parity import LEAST_PAIRS, Line, fitted_line, smoothed_discounts
from diffmc.market.pde import FARTHEST

_UNSPREAD_VOL = 0.005  # how far a price with no spread may be out of line before it is dropped
_WILD_RATE = 1.0
_MOST_EXPIRIES = 1024


class Screened(NamedTuple):
    """``rows`` gain a ``time``, a ``vol`` and a ``reason``, which is empty for those kept."""

    rows: Columns
    forwards: Columns


def _drop(reasons: np.ndarray, which: np.ndarray, reason: str) -> None:
    reasons[which & (reasons == "")] = reason


def _drop_unusable(rows: Columns, reasons: np.ndarray) -> None:
    """Those that their own numbers rule out, and all but the tightest quote of each option."""
    bid, ask = rows["bid"], rows["ask"]
    _drop(reasons, ~(rows["time"] > 0), "expired, or expires today")
    _drop(reasons, rows["strike"] <= 0, "strike is not positive")
    _drop(reasons, (bid < 0) | (ask < 0), "negative price")
    _drop(reasons, bid == 0, "no bid")
    _drop(reasons, ask == 0, "no ask")
    _drop(reasons, bid > ask, "crossed: the bid is above the ask")
    options = np.c_[rows["time"], rows["strike"], rows["kind"] == "call"]
    usable = np.flatnonzero(reasons == "")
    usable = usable[np.lexsort((bid[usable], ask[usable] - bid[usable]))]
    first = np.unique(options[usable], axis=0, return_index=True)[1]
    reasons[np.delete(usable, first)] = "repeated: another quote of this option is as tight"


def _line(rows: Columns, own: np.ndarray) -> Line | None:
    calls, puts = (np.flatnonzero(own & (rows["kind"] == kind)) for kind in ("call", "put"))
    strikes, i, j = np.intersect1d(rows["strike"][calls], rows["strike"][puts], return_indices=True)
    low = rows["bid"][calls[i]] - rows["ask"][puts[j]]
    high = rows["ask"][calls[i]] - rows["bid"][puts[j]]
    line = fitted_line(strikes, (low + high) / 2, (high - low) / 2)
    most = _WILD_RATE * rows["time"][own][0] + 0.02
    return line if line and abs(np.log(line.discount)) < most else None


def _forwards(rows: Columns, reasons: np.ndarray) -> Columns:
    lines = {}
    for time in np.unique(rows["time"][reasons == ""]):
        own = rows["time"] == time
        if line := _line(rows, own & (reasons == "")):
            lines[time] = line
        else:
            _drop(reasons, own, f"no forward: under {LEAST_PAIRS} pairs of its expiry agree on one")
    if not lines:
        causes, counts = np.unique(reasons.astype(str), return_counts=True)
        order = np.argsort(-counts, kind="stable")[:3]
        raise ValueError(
            f"table must have, for some expiry after today, a call and a put at {LEAST_PAIRS} "
            "strikes; without those, use Chain.from_vols. Its rows were dropped as: "
            + ("; ".join(f"{causes[i]} ({counts[i]:,})" for i in order) or "there are none")
        )
    times = np.array(list(lines))
    discounts = smoothed_discounts(times, list(lines.values()))
    return {
        "expiry": rows["expiry"][[np.argmax(rows["time"] == time) for time in times]],
        "time": times,
        "forward": np.array(list(map(Line.forward, lines.values(), discounts))),
        "discount": discounts,
    }


def screened(rows: Columns, reasons: np.ndarray, today: np.datetime64) -> Screened:
    """``reasons`` holds those already known, and is filled in."""
    rows = rows | {"time": years(rows["expiry"], today), "vol": np.full(len(reasons), np.nan)}
    _drop_unusable(rows, reasons)
    counts = np.unique(rows["time"][reasons == ""], return_counts=True)[1]
    check_count("table", len(counts), "expiries", _MOST_EXPIRIES)
    check_count("table", counts.max(initial=0), "quotes of one expiry", MAX_SMILE)
    forwards = _forwards(rows, reasons)
    for time, forward, discount in np.c_[
        forwards["time"], forwards["forward"], forwards["discount"]
    ]:
        own = rows["time"] == time
        _drop(
            reasons, own & ((rows["strike"] >= forward) != (rows["kind"] == "call")), "in the money"
        )
        own = np.flatnonzero(own & (reasons == ""))
        own = own[np.argsort(rows["strike"][own])]
        strikes = rows["strike"][own] / forward
        bid, ask = (rows[side][own] / (discount * forward) for side in ("bid", "ask"))
        k = np.log(strikes)
        deviations = black.implied_deviation(k, (bid + ask) / 2)
        rows["vol"][own] = deviations / np.sqrt(time)
        good = np.isfinite(deviations) & (abs(k) < FARTHEST)
        reasons[own[~good]] = "no vol gives its price"
        room = np.where(bid == ask, _UNSPREAD_VOL * np.sqrt(time) * black.vega(k, deviations), 0)
        calls = np.stack([bid - room, ask + room]) + np.maximum(1 - strikes, 0)
        stale = contradicted(strikes[good], *calls[:, good])
        reasons[own[good][stale]] = "an arbitrage against its neighbours, so probably stale"
    return Screened(rows | {"reason": reasons.astype(str)}, forwards)
