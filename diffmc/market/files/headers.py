"""Finding a table's header and its rows, among titles, notes, units and totals."""

import collections
import itertools
import re
from typing import Any, NamedTuple

from diffmc.market.files.cells import Row
from diffmc.market.files.values import MISSING, date, is_value, number

_FURTHEST = 200  # rows before the header
_UNIT = re.compile(
    r"[(\[].*[)\]]|%.*|[-–/$€£¥]|[A-Z]{3}|[ymd]{1,4}[-./][ymd]{1,4}[-./][ymd]{1,4}|(?i:pct|percent"
    r"|bps?|basis points|decimals?|fraction|years?|yrs?|y|months|days|date|text|number|units?|pts"
    r"|(index )?points|usd|eur|gbp|contracts|yyyy.*)"
)
_BRACKETED = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]$")
_SCALED = re.compile(
    r"^%(?= )|(?<=.)[ _]*[ _(\[](?:in[ _])?(%|pct|percent|bps?|basis points)"
    r"(?: p\.?a\.?)?[)\]]?$|(?<=\w)%$",
    re.IGNORECASE,
)
_TENOR = re.compile(r"O/?N|\d+(\.\d+)? ?[DWMY]|\d+x\d+", re.IGNORECASE)
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|average|mean|count):?|(source|notes?):.*", re.I)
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


def _kind(cell: Any) -> str | None:
    """None if it is missing."""
    if str(cell).lower() in MISSING:
        return None
    if is_value(cell):
        return "date" if date(cell, True) or date(cell, False) else "number"
    return "number" if _TENOR.fullmatch(cell) else "text"


def _is_datum(cell: Any) -> bool:
    return _kind(cell) != "text"


def _usual_kinds(rows: list[Row]) -> list[str | None]:
    """Each column's, in the later rows that have values."""
    later = [row for row in rows[-_FURTHEST:][::-1] if any(map(is_value, row))]
    columns = itertools.zip_longest(*later[: 1 + 2 * len(later) // 3], fillvalue="")
    counts = (collections.Counter(filter(None, map(_kind, column))) for column in columns)
    return [max(own, key=own.__getitem__, default=None) for own in counts]


def _header_place(rows: list[Row], width: int) -> int:
    """The last full row of names before the values; or else, as over a matrix, the last row."""
    usual, found = _usual_kinds(rows), list[int]()
    if set(usual) <= {"text", None}:
        return next(i for i, row in enumerate(rows) if len(_filled(row)) >= width)
    for i, row in enumerate(rows[:_FURTHEST]):
        cells = _filled(row)
        if len(cells) < max(width - 1, min(width, 2)) or str(cells[0]).startswith("# "):
            continue
        if not any(map(_is_datum, cells)):
            later = [x for x in rows[i + 1 : i + _FURTHEST] if any(map(is_value, x))]
            is_data = any(a == b != "" for x in later for a, b in zip(row, x, strict=False))
            if not (found and (is_data or row == rows[found[-1]] or _is_units(row))):
                found.append(i)
        elif all(a in (b, None) for a, b in zip(map(_kind, row), usual, strict=False)):
            if len(cells) == 2 and not _is_datum(cells[0]):
                continue  # it may be such as "Spot, 100"
            if not found and i and len(rows[i - 1]) > 1 and _is_datum(row[0]):
                return i - 1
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
    spread: Row = [*groups, *[""] * len(names)]
    heads = list[Any](itertools.accumulate(spread, lambda last, own: own or last))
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
    """A heading that is a number or a date keeps its meaning."""
    if day := date(cell, True) or date(cell, False):
        return str(day if date(cell, True) == date(cell, None) else cell), ""
    if is_value(cell):
        value = number(cell, ".")
        return f"{number(cell, ',') if value is None else value:.12g}", ""
    if scale := _SCALED.search(cell):
        return snake_case(cell[: scale.start()] + cell[scale.end() :]), scale[1] or "%"
    unit = _BRACKETED.search(cell)
    return snake_case(cell[: unit.start()] if unit and _UNIT.fullmatch(unit[1]) else cell), ""


def _is_note(row: Row, width: int, last: bool) -> bool:
    """In a table of two columns, a name with no value is a note only at the end."""
    first, *rest = _filled(row)
    if _is_datum(first):
        return False
    alone = not rest and width > (1 if last else 2)
    sentence = last and " " in first and len(row) != width and not any(map(_is_datum, rest))
    return alone or sentence or first.startswith("# ") or bool(_SUMMARY.fullmatch(first))


def table_of(rows: list[Row]) -> Table:
    widths = collections.Counter(len(_filled(row)) for row in rows[-_FURTHEST:])
    if not widths:
        raise ValueError("it is empty")
    width = max(widths, key=lambda width: (widths[width] * min(width, 4), width))
    place = _header_place(rows, width)
    header, body = rows[place], rows[place + 1 :]
    above = rows[place - 1] if place and len(_filled(rows[place - 1])) > 1 else []
    while body and _is_note(body[-1], len(header), last=True):
        body.pop()
    size = max(i for row in [header, *body] for i, cell in enumerate(row, 1) if cell != "")
    own, units = map(list, zip(*map(_name_and_unit, [*header, *[""] * size][:size]), strict=True))
    names = _distinct(own, above)
    if body and _is_units(body[0]):
        units = [own or str(x) for own, x in zip(units, [*body.pop(0), *[""] * size], strict=False)]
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
