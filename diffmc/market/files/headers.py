"""Finding a table's header and its rows, among titles, notes, units and totals."""

import collections
import itertools
import re
from typing import Any, NamedTuple

from diffmc.market.files.cells import Row
from diffmc.market.files.values import MISSING, is_value

_FURTHEST = 200  # rows before the header
_UNIT = re.compile(
    r"[(\[].*[)\]]|%.*|[-–/$€£¥]|[A-Z]{3}|[ymd]{1,4}[-./][ymd]{1,4}[-./][ymd]{1,4}|(?i:pct|percent"
    r"|bps?|basis points|decimals?|fraction|years?|yrs?|y|months|days|date|text|number|units?|pts"
    r"|(index )?points|usd|eur|gbp|contracts|yyyy.*)"
)
_BRACKETED = re.compile(r"\s*(?:[(\[]([^()\[\]]*)[)\]]|(?:\bin )?(%))$")
_TENOR = re.compile(r"O/?N|\d+(\.\d+)? ?[DWMY]|\d+x\d+", re.IGNORECASE)
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|average|mean|count|source|notes?)\b.*", re.I)
_SCALES = {"%": "%", "pct": "%", "percent": "%", "bp": "bp", "bps": "bp", "basis points": "bp"}


class Table(NamedTuple):
    """``units`` holds ``"%"`` or ``"bp"`` for each column whose heading says so."""

    names: list[str]
    units: dict[str, str]
    rows: list[Row]


def snake_case(name: str) -> str:
    words = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower()
    return "_".join(re.findall(r"-?\d+\.\d+|[^\W_]+", words))


def _filled(row: Row) -> list[Any]:
    return [cell for cell in row if cell != ""]


def _is_units(row: Row) -> bool:
    cells = _filled(row)
    if any(map(is_value, cells)):
        return False
    known = sum(bool(_UNIT.fullmatch(cell)) for cell in cells)
    return known > len(cells) / 2 or any(cell.lower() in _SCALES for cell in cells)


def _is_datum(cell: Any) -> bool:
    return is_value(cell) or cell.lower() in MISSING or bool(_TENOR.fullmatch(cell))


def _header_place(rows: list[Row], width: int) -> int:
    """The last full row of names before the values; or else the first of those, as in a matrix."""
    found = list[int]()
    for i, row in enumerate(rows[:_FURTHEST]):
        cells = _filled(row)
        if len(cells) < max(width - 1, min(width, 2)) or str(cells[0]).startswith("# "):
            continue
        if not any(map(_is_datum, cells)):
            if not (found and (row == rows[found[-1]] or (found[-1] == i - 1 and _is_units(row)))):
                found.append(i)
        elif len(cells) != 2 or _is_datum(cells[0]):  # and so is not such as "Spot, 100"
            if not found and row[0] != "" and _is_datum(row[0]):
                raise ValueError(f"it has no header before the row {_shown(row)}")
            found = found or [i]
            break
    return ([i for i in found if len(_filled(rows[i])) >= width] or found or [0])[-1]


def _shown(row: Row) -> str:
    return " | ".join(map(str, row))[:120]


def _distinct(names: list[str], groups: Row) -> list[str]:
    """A name that repeats gets its group's in front, if that tells them apart, or else a number."""
    counts, seen = collections.Counter(names), collections.Counter[str]()
    heads = itertools.accumulate([*groups, *[""] * len(names)], lambda last, own: own or last)
    grouped = [
        snake_case(f"{head} {name}") if name and counts[name] > 1 else name
        for head, name in zip(heads, names, strict=False)
    ]
    real = [name for name in grouped if name]
    found = []
    for i, name in enumerate(grouped if len(set(real)) == len(real) else names):
        seen[name] += 1
        found.append(name + f"_{seen[name]}" * (seen[name] > 1) if name else f"column_{i + 1}")
    return found


def _name_and_unit(cell: Any) -> tuple[str, str]:
    text = f"{cell:.12g}" if isinstance(cell, float) else str(cell)
    unit = None if is_value(text) else _BRACKETED.search(text)
    if unit and _UNIT.fullmatch(unit[1] or "%"):
        return snake_case(text[: unit.start()]), unit[1] or "%"
    return snake_case(text), ""


def _is_note(row: Row, width: int, last: bool) -> bool:
    """In a table of two columns, a name with no value is a note only at the end."""
    cells = _filled(row)
    if _is_datum(cells[0]):
        return False
    alone = len(cells) == 1 and width > (1 if last else 2)
    return alone or cells[0].startswith("#") or bool(_SUMMARY.fullmatch(cells[0]))


def table_of(rows: list[Row]) -> Table:
    widths = collections.Counter(len(_filled(row)) for row in rows[-_FURTHEST:])
    if not widths:
        raise ValueError("it is empty")
    width = max(widths, key=lambda width: (widths[width] * min(width, 4), width))
    place = _header_place(rows, width)
    header, body = rows[place], rows[place + 1 :]
    above = rows[place - 1] if place and len(_filled(rows[place - 1])) > 1 else []
    size = max(max(i for i, cell in enumerate(row) if cell != "") + 1 for row in rows[place:])
    own, units = map(list, zip(*map(_name_and_unit, [*header, *[""] * size][:size]), strict=True))
    names = _distinct(own, above)
    if body and _is_units(body[0]):
        units = [own or str(x) for own, x in zip(units, [*body.pop(0), *[""] * size], strict=False)]
    while body and _is_note(body[-1], size, last=True):
        body.pop()
    body = [row for row in body if row != header and not _is_note(row, size, last=False)]
    if not body:
        raise ValueError(f"it has no rows below its header, {', '.join(names)}")
    for row in body:
        # A longer row has a separator inside a cell, so all its later cells are misplaced.
        if any(cell != "" for cell in row[len(header) :]):
            raise ValueError(
                f"a row has {len(row)} cells, and the header {len(header)}: "
                f"{_shown(row)}. Put quotation marks around a cell with a comma"
            )
    scales = (_SCALES.get("%" if "%" in unit else unit.strip("()[] ").lower()) for unit in units)
    body = [row[:size] + [""] * (size - len(row)) for row in body]
    return Table(names, {n: scale for n, scale in zip(names, scales, strict=True) if scale}, body)
