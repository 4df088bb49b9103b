"""A day's option quotes on one asset, with the forwards that they imply."""

import dataclasses
from typing import Any

import numpy as np

from diffmc.analytic.lognormal import checked_rate
from diffmc.core.curve import Curve, accumulated_on_host
from diffmc.core.days import as_day
from diffmc.core.extras import optional
from diffmc.core.inputs import Numbers, as_positive
from diffmc.market import black
from diffmc.market.columns import Columns, chain_columns, vol_columns
from diffmc.market.parity import implied_spot
from diffmc.market.pde import FARTHEST
from diffmc.market.screening import screened
from diffmc.market.slices import Smile

_QUOTES = "expiry", "time", "strike", "kind", "bid", "ask", "vol"
_TICKS = 0.1, 0.05, 0.01, 0.005, 0.001, 0.0001
_LEAST_SLACK = 1e-4  # in vol: how closely a quote with no spread is to be fitted
_LEAST_VEGA = 1e-4  # that at four deviations. Further out, a vol says next to nothing of a price.
_SPOT_SLACK, _WILD_CARRY = 0.1, 0.5  # how far the first forward may be from a given spot


def _frame(columns: Columns, index: Any = None) -> Any:
    return optional("pandas", "market", "a chain's tables").DataFrame(columns, index, copy=True)


@dataclasses.dataclass(init=False, repr=False, eq=False)
class Chain:
    """Quotes of European options on one asset, at one moment.

    Args:
        table: A DataFrame with the columns ``expiry``, ``strike``, ``kind``, and ``bid`` and
            ``ask`` or else ``price``. A row that cannot be used is dropped, with its reason.
        today: A calendar date. Times are Act/365F years from it.
        spot: By default, what the nearest forwards imply.

    Attributes:
        spot: With ``rate`` and ``dividend``, what a model needs to have the chain's forwards.
        rate: A ``Curve``.
        dividend: A ``Curve``. It holds any cost of borrowing too.
    """

    spot: float
    rate: Any
    dividend: Any
    _rows: Columns
    _forwards: Columns

    def __init__(self, table: Any, *, today: Any, spot: float | None = None) -> None:
        self._rows, self._forwards = screened(*chain_columns(table), as_day("today", today))
        times, forwards, discounts = (self._forwards[x] for x in ("time", "forward", "discount"))
        implied = implied_spot(times, forwards, discounts)
        self.spot = implied if spot is None else as_positive("spot", spot)
        if abs(np.log(forwards[0] / self.spot)) > _SPOT_SLACK + _WILD_CARRY * times[0]:
            raise ValueError(
                f"spot must be near the first forward, {forwards[0]:g}; got {self.spot:g}"
            )
        self.rate = Curve(times, -np.log(discounts) / times)
        self.dividend = Curve(times, -np.log(discounts * forwards / self.spot) / times)
        self._check_kept()

    @staticmethod
    def from_vols(
        expiries: Numbers,
        strikes: Numbers,
        vols: Numbers,
        *,
        spot: float,
        rate: Numbers | Curve = 0,
        dividend: Numbers | Curve = 0,
        today: Any = None,
    ) -> "Chain":
        """From Black-Scholes vols, laid out as for an ``ImpliedSurface``. A gap is dropped.

        ``expiries`` are in years, or with ``today`` they may be calendar dates.
        """
        chain = object.__new__(Chain)
        chain.spot = as_positive("spot", spot)
        chain.rate, chain.dividend = checked_rate("rate", rate), checked_rate("dividend", dividend)
        rows = vol_columns(expiries, strikes, vols, today)
        kept, time = rows["reason"] == "", rows["time"]
        times, first, own = np.unique(time[kept], return_index=True, return_inverse=True)
        discounts = np.exp(-accumulated_on_host(chain.rate, times))
        forwards = chain.spot * np.exp(-accumulated_on_host(chain.dividend, times)) / discounts
        k, prices = np.full((2, len(time)), np.nan)
        k[kept] = np.log(rows["strike"][kept] / forwards[own])
        logs = black.log_value(k[kept], rows["vol"][kept] * np.sqrt(time[kept]))
        prices[kept] = (discounts * forwards)[own] * np.exp(logs)
        worthless = np.zeros(len(time), bool)
        worthless[kept] = (logs < -300) | (abs(k[kept]) >= FARTHEST)
        chain._rows = rows | {
            "kind": np.where(k < 0, "put", "call"),
            "bid": prices,
            "ask": prices,
            "reason": np.where(worthless, "too far out of the money for a price", rows["reason"]),
        }
        expiry = rows["expiry"][kept][first]
        chain._forwards = {
            "expiry": expiry,
            "time": times,
            "forward": forwards,
            "discount": discounts,
        }
        chain._check_kept()
        return chain

    def _check_kept(self) -> None:
        if not len(self._quotes["time"]):
            reasons = "; ".join(np.unique(self._rows["reason"])[:3])
            raise ValueError(f"a chain needs a usable quote; all were dropped: {reasons}")

    @property
    def _quotes(self) -> Columns:
        kept = np.flatnonzero(self._rows["reason"] == "")
        kept = kept[np.lexsort((self._rows["strike"][kept], self._rows["time"][kept]))]
        return {name: self._rows[name][kept] for name in _QUOTES}

    @property
    def quotes(self) -> Any:
        """A frame of the quotes that are kept, all out of the money, by expiry and strike.

        Its columns are ``expiry, time, strike, kind, bid, ask, vol``. The vol is that of the mid.
        """
        return _frame(self._quotes)

    @property
    def dropped(self) -> Any:
        """A frame of the other rows, under their own labels, each with its ``reason``."""
        gone = self._rows["reason"] != ""
        names = "expiry", "strike", "kind", "bid", "ask", "reason"
        return _frame({name: self._rows[name][gone] for name in names}, self._rows["label"][gone])

    @property
    def forwards(self) -> Any:
        """A frame of ``expiry, time, forward, discount``."""
        return _frame(self._forwards)

    def _log_forwards(self, times: np.ndarray) -> np.ndarray:
        carry = accumulated_on_host(self.rate, times) - accumulated_on_host(self.dividend, times)
        return np.log(self.spot) + carry

    def _scales(self, times: np.ndarray) -> np.ndarray:
        """From values as in ``black`` to prices."""
        return self.spot * np.exp(-accumulated_on_host(self.dividend, times))

    def _smiles(self) -> list[Smile]:
        """With no spread, a price is good to half the tick that they all seem rounded to."""
        quotes = self._quotes
        time, bid, ask, vol = (quotes[name] for name in ("time", "bid", "ask", "vol"))
        k, scale = np.log(quotes["strike"]) - self._log_forwards(time), self._scales(time)
        rounded = (x for x in _TICKS if np.allclose(bid / x, np.round(bid / x), 1e-12, 0))
        slack = np.where(ask > bid, ask - bid, next(rounded, 0)) / (2 * scale)
        vega = np.maximum(black.vega(k, vol * np.sqrt(time)), _LEAST_VEGA * np.exp(k / 2))
        slack = np.maximum(slack, _LEAST_SLACK * np.sqrt(time) * vega)
        columns = np.stack([k, (bid + ask) / (2 * scale), slack, vol])
        return [Smile(float(x), *columns[:, time == x]) for x in np.unique(time)]

    def _vol_spreads(self) -> np.ndarray:
        """The vols of the bids and of the asks. An ask that no vol gives has NaN."""
        quotes = self._quotes
        time, prices = quotes["time"], np.stack([quotes["bid"], quotes["ask"]])
        k = np.log(quotes["strike"]) - self._log_forwards(time)
        return black.implied_deviation(k, prices / self._scales(time)) / np.sqrt(time)

    def __repr__(self) -> str:
        times, reasons = self._quotes["time"], self._rows["reason"]
        causes, counts = np.unique([x.partition(":")[0] for x in reasons if x], return_counts=True)
        lines = [
            f"{len(times):,} quotes at {len(set(times))} expiries, from {times[0]:.3g} to "
            f"{times[-1]:.3g} years; spot {self.spot:g}"
        ]
        lines += [f"{counts[i]:>7,} dropped: {causes[i]}" for i in np.argsort(-counts, stable=True)]
        return "\n".join(lines)
