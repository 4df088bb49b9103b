"""The columns of a chain, from a table that may name, spell or lay them out in other ways."""

from typing import Any

import numpy as np

from diffmc.core.checked import PLAUSIBLE_VOL
from diffmc.core.days import as_day, holds_days
from diffmc.core.extras import optional
from diffmc.core.inputs import Numbers, as_static, is_traced
from diffmc.core.labels import axes_of
from diffmc.core.nodes import at_points, in_years, on_grid
from diffmc.core.rows import with_nan_for_missing
from diffmc.market.files.headers import snake_case

Columns = dict[str, np.ndarray]

_NAMES = {
    "expiry": "expiry expiration expiry_date expiration_date exp_date exdate maturity",
    "strike": "strike strike_price",
    "kind": "kind option_type call_put put_call cp_flag right type",
    "bid": "bid bid_price best_bid",
    "ask": "ask ask_price offer best_offer",
    "price": "price mid mid_price",
}
_KINDS = {x: kind for kind in ("call", "put") for x in (kind, kind[0], kind + "s")}


def _stacked(pandas: Any, table: Any) -> Any:
    """A table with a call and a put on each row, as in ``call_bid``, with a row for each."""
    parts = []
    for kind in "call", "put":
        own = {
            form: name
            for name in ("bid", "ask", "price")
            for form in (f"{kind}_{name}", f"{kind}s_{name}", f"{name}_{kind}")
        }
        parts.append(table.rename(columns=own | {kind: "price"}).assign(kind=kind))
    return pandas.concat(parts)


def _column(table: Any, name: str) -> Any:
    found = next((x for x in _NAMES[name].split() if x in table), None)
    if found is not None and table[found].ndim > 1:
        raise ValueError(f"table has more than one column named {found}")
    return None if found is None else table[found]


def _labels(index: Any) -> np.ndarray:
    """As numbers or text, which a file can hold."""
    labels = np.asarray(index)
    return labels if labels.dtype.kind in "iuf" else np.array([*map(str, labels)], str)


def _day(cell: Any) -> np.datetime64:
    try:
        return as_day("expiry", cell)
    except (TypeError, ValueError):
        return np.datetime64("NaT", "D")


def chain_columns(table: Any) -> tuple[Columns, np.ndarray]:
    """``label, expiry, strike, kind, bid, ask``, and for each row what is unreadable in it."""
    pandas = optional("pandas", "market", "Chain")
    if not isinstance(table, pandas.DataFrame | dict | list):
        raise TypeError(
            f"table must be a DataFrame, such as market.read returns; got {type(table).__name__}"
        )
    table = pandas.DataFrame(table).rename(columns=lambda name: snake_case(str(name)))
    names = ", ".join(table.columns)
    if _column(table, "kind") is None and "call" in names and "put" in names:
        table = _stacked(pandas, table)
    given = {name: _column(table, name) for name in _NAMES}
    price = given.pop("price")
    if price is not None and (given["bid"] is None or given["ask"] is None):
        given |= {"bid": price, "ask": price}
    for name in (name for name, column in given.items() if column is None):
        raise ValueError(
            f"table needs the columns expiry, strike, kind, and bid and ask or else price; it has "
            f"no {name} among {names}"
        )
    codes, dates = pandas.factorize(given["expiry"], use_na_sentinel=False)
    kinds = given["kind"].astype(str).str.strip().str.lower().map(_KINDS)
    columns = {
        "expiry": np.array([_day(x) for x in dates], "M8[D]")[codes],
        "strike": pandas.to_numeric(given["strike"], errors="coerce"),
        "kind": kinds.fillna("").to_numpy(str),
        **{x: pandas.to_numeric(given[x], errors="coerce") for x in ("bid", "ask")},
    }
    faults = np.full(len(table), "", object)
    for name, column in reversed(columns.items()):
        if name in ("strike", "bid", "ask"):
            columns[name] = column = column.to_numpy(float, na_value=np.nan)
        bad = column == "" if name == "kind" else ~np.isfinite(column)
        shown = "price" if given[name] is price else name
        faults[bad] = [
            f"no {shown}" if pandas.isna(cell) else f"unreadable {shown}: {cell!r}"
            for cell in given[name][bad].tolist()
        ]
    return {"label": _labels(table.index)} | columns, faults


def vol_columns(expiries: Numbers, strikes: Numbers, vols: Numbers, today: Any) -> Columns:
    """``label, expiry, time, strike, vol``, and the ``reason`` if a row cannot be used."""
    if is_traced(vols):
        raise TypeError(
            "vols must be known numbers, since a surface is fitted outside JAX. For a price's "
            "derivatives in them, use dm.quote_risk(surface, product, key=...)"
        )
    leads = [axes_of(x) for x in (expiries, strikes, vols) if np.ndim(x) == np.ndim(vols) == 1]
    index, dated = next(filter(None, leads), [None])[0], holds_days(expiries)
    if dated and today is None:
        raise TypeError("expiries are calendar dates, so from_vols needs today")
    if np.ndim(expiries) == 0:
        expiries = [expiries] * np.size(strikes)
    if dated:
        today = as_day("today", today)
        days = np.array([today if np.isnat(x) else x for x in map(_day, expiries)])
        given = type(expiries)(days, expiries.index) if axes_of(expiries) else days
        given = {"expiries": given, "strikes": strikes, "vols": vols}
        expiries, strikes, vols = in_years(given, ("expiries",), today).values()
    if np.ndim(vols) == 2:
        vols = as_static("vols", on_grid("vols", vols, expiries=expiries, strikes=strikes), [2])
        if vols.shape != (shape := (np.size(expiries), np.size(strikes))):
            raise ValueError(
                f"vols must have shape {shape}, a row for each expiry and a column for each "
                f"strike; got shape {vols.shape}"
            )
        columns = [
            *(x.ravel() for x in np.meshgrid(expiries, strikes, indexing="ij")),
            vols.ravel(),
        ]
    else:
        columns = at_points("vols", vols, expiries=expiries, strikes=strikes)
    names = "expiries", "strikes", "vols"
    time, strike, vol = (
        as_static(name, with_nan_for_missing(x), [1])
        for name, x in zip(names, columns, strict=True)
    )
    if not len(time) == len(strike) == len(vol):
        raise ValueError(
            f"expiries, strikes and vols must have one length; got {len(time)}, {len(strike)} "
            f"and {len(vol)}"
        )
    if (vol > PLAUSIBLE_VOL).sum() > np.isfinite(vol).sum() / 2:
        raise ValueError(
            f"vols are decimals, so 20% is 0.20; got {np.nanmedian(vol):g}. Divide them by 100, "
            "or read the file with units={'vol': '%'}"
        )
    faults = {
        "no expiry, or expired": ~((time > 0) & (time < np.inf)),
        "no strike, or not positive": ~((strike > 0) & (strike < np.inf)),
        "no vol, or not positive": ~(vol > 0),
        "an implausibly large vol": vol > 3 * PLAUSIBLE_VOL,
    }
    usable = np.flatnonzero(~np.any(list(faults.values()), 0))
    first = usable[np.unique(np.c_[time, strike][usable], axis=0, return_index=True)[1]]
    faults["repeated"] = ~np.isin(np.arange(len(time)), first)
    expiry = today + np.rint(365 * time).astype("m8[D]") if dated else time
    reason = np.select(list(faults.values()), list(faults), "")
    label = np.arange(len(time)) if index is None else _labels(index)
    return {
        "label": label,
        "expiry": expiry,
        "time": time,
        "strike": strike,
        "vol": vol,
        "reason": reason,
    }
