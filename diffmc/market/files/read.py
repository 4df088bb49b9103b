"""``read``: from a table's cells to typed columns, with no guess where a file is ambiguous."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from diffmc.core.checked import PLAUSIBLE_RATE, PLAUSIBLE_VOL
from diffmc.core.extras import optional
from diffmc.core.inputs import as_choice, check_type
from diffmc.market.files import cboe, values
from diffmc.market.files.cells import cells_of
from diffmc.market.files.headers import snake_case, table_of

_DATE_NAME = re.compile(r"(.+_)?(date|expiry|expiration|exdate|maturity)|date_.+")
_VOL_NAME = re.compile(r"(.+_)?(vols?|volatility|volatilities|iv|ivol|sigma)")
_RATE_NAME = re.compile(r"(.+_)?(rates?|yield)")
_LEAST_VOL = 0.006
_PRICES = {"bid", "ask", "price", "volume"}  # beside these, a vol is a volume or is not needed

Distinct = dict[str, list[Any]]  # each column's cells, once each


def _decimal_mark(columns: Distinct, separator: str | None) -> str:
    point, comma, either = values.evidence(
        ((name, cell), values.number(cell, "."), values.number(cell, ","))
        for name, cells in columns.items()
        for cell in cells
        if isinstance(cell, str) and ("," in cell or "." in cell)
    )
    if min(len(point), len(comma)) > 0.1 * max(len(point), len(comma)):
        raise ValueError(
            f"column {point[0][0]} has {point[0][1]!r} and column {comma[0][0]} has "
            f"{comma[0][1]!r}; say which is the decimal mark with decimal='.' or decimal=','"
        )
    # Where commas part the fields, a lone point is a decimal one.
    doubtful = [x for x in either if separator != "," or "," in x[1]]
    for name, cell in [] if point or comma else doubtful:
        raise ValueError(
            f"column {name} has {cell!r}, whose mark may be for decimals or for thousands; pass "
            "decimal='.' or decimal=','"
        )
    return "," if len(comma) > len(point) else "."


def _is_day_first(columns: Distinct) -> bool | None:
    day, month, either = values.evidence(
        ((name, cell), values.date(cell, True), values.date(cell, None))
        for name, cells in columns.items()
        for cell in cells
    )
    if day and month:
        raise ValueError(
            f"column {day[0][0]} has {day[0][1]!r} and column {month[0][0]} has {month[0][1]!r}; "
            "say which is right with dayfirst=True or dayfirst=False"
        )
    for name, cell in [] if day or month else either:
        raise ValueError(
            f"column {name} has {cell!r}, which may have the day or the month first; pass "
            "dayfirst=True or dayfirst=False"
        )
    return bool(day) or None


def _typed(name: str, cells: list[Any], mark: str, dayfirst: bool | None, power: int) -> np.ndarray:
    """Numbers, dates or text. A cell that is not like the others stays as it was written."""
    missing = np.array([str(cell).lower() in values.MISSING for cell in cells])
    numbers = [values.number(cell, mark, power) for cell in cells]
    dates = [
        values.date(c, dayfirst) if x is None else None for c, x in zip(cells, numbers, strict=True)
    ]
    if _DATE_NAME.fullmatch(name):
        dates = [
            d or (x and values.numbered_date(x)) or None
            for d, x in zip(dates, numbers, strict=True)
        ]
    counts = [sum(x is not None for x in found) for found in (dates, numbers)]
    is_dates = counts[0] > 0 and counts[0] >= counts[1]
    found: list[Any] = dates if is_dates else numbers
    if max(counts) == (~missing).sum():
        return np.array(found, "M8[D]" if is_dates else float)
    if 2 * max(counts) < (~missing).sum():
        found = [None] * len(cells)
    written = (None if gone else str(cell) for cell, gone in zip(cells, missing, strict=True))
    return np.array(
        [text if x is None else x for x, text in zip(found, written, strict=True)], object
    )


def _check_units(name: str, cells: list[Any], column: np.ndarray, unit: str | None) -> None:
    """``unit`` is what the column's heading says."""
    numbers = [
        (str(cell), abs(x))
        for cell, x in zip(cells, column.tolist(), strict=True)
        if isinstance(x, float) and x == x
    ]
    marked = [x for cell, x in numbers if cell.endswith(("%", "bp", "bps"))]
    if not (bare := [x for cell, x in numbers if not cell.endswith(("%", "bp", "bps"))]):
        return
    usual, is_vol = np.median(bare), _VOL_NAME.fullmatch(name)
    if unit:  # a spreadsheet may have divided it already
        doubtful = unit == "%" and is_vol and usual < _LEAST_VOL
    elif marked:
        doubtful = usual > 10 * max(marked)
    elif is_vol:
        doubtful = usual > PLAUSIBLE_VOL
    else:
        doubtful = _RATE_NAME.fullmatch(name) and usual > PLAUSIBLE_RATE / 2
    if doubtful:
        raise ValueError(
            f"column {name} has such as {usual * (100 if unit else 1):g}, which may or may not be "
            f"percentages. Pass units={{{name!r}: '%'}}, or 'bp', or 'decimal' to keep them so"
        )


def _frame(
    path: Path, sheet: Any, decimal: str | None, dayfirst: bool | None, given: dict[str, str]
) -> Any:
    pandas, (rows, separator) = optional("pandas", "market", "market.read"), cells_of(path, sheet)
    names, units, rows = cboe.tidied(table_of(rows))
    for name in given.keys() - names:
        raise ValueError(
            f"units names {name!r}, which is not among its columns: {', '.join(names)}"
        )
    units, distinct, codes = units | given, Distinct(), {}
    for name, every in zip(names, zip(*rows, strict=True), strict=True):
        if any(cell != "" for cell in every) or not name.startswith("column_"):
            codes[name], own = pandas.factorize(np.array(every, object))
            distinct[name] = own.tolist()
    mark = decimal or _decimal_mark(distinct, separator)
    dayfirst = _is_day_first(distinct) if dayfirst is None else dayfirst
    columns = {}
    for name, cells in distinct.items():
        column = _typed(name, cells, mark, dayfirst, values.POWERS[units.get(name, "decimal")])
        if name not in given and not _PRICES & set(names):
            _check_units(name, cells, column, units.get(name))
        columns[name] = column[codes[name]]
    return pandas.DataFrame(columns)


def read(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    units: Mapping[str, str] | None = None,
) -> Any:
    """A DataFrame from a CSV or Excel file, with lower-case ``snake_case`` column names.

    Numbers become floats, with percentages as decimals, and dates become pandas dates. What the
    file itself does not settle is refused, and the message names the keyword that does.

    Args:
        sheet: A workbook's, by name or place. By default, the one that holds the table.
        decimal: ``"."`` or ``","``.
        dayfirst: Whether 03/04/2026 is the third of April.
        units: For some columns ``"%"``, ``"bp"`` or ``"decimal"``, as in ``{"vol": "%"}``.
    """
    check_type("path", path, (str, os.PathLike), "a file's path")
    check_type("sheet", sheet, (str, int, type(None)), "a sheet's name or place")
    check_type("dayfirst", dayfirst, (bool, type(None)), "True, False or None")
    check_type("units", units, (Mapping, type(None)), "a dict, such as {'vol': '%'}")
    decimal = None if decimal is None else as_choice("decimal", decimal, (".", ","))
    given = {
        snake_case(str(name)): as_choice(f"units[{name!r}]", unit, ("%", "bp", "decimal"))
        for name, unit in (units or {}).items()
    }
    try:
        return _frame(Path(path).expanduser(), sheet, decimal, dayfirst, given)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
