"""Numbers and dates as they are written, and what a file's own cells say about how to read them."""

import datetime
import re
from collections.abc import Iterable
from typing import Any

MISSING = {"", "-", "--", "–", "—", ".", "na", "n/a", "n.a.", "nan", "nat", "null", "none"}
MISSING |= {"#n/a", "#na", "#n/a n/a", "#value!", "#div/0!", "#ref!", "#name?", "#num!", "#null!"}

_CURRENCY = r"(?:[$€£¥] ?)?"
_NUMBER = re.compile(
    rf"(?P<open>\()?{_CURRENCY}(?P<sign>[-+−–]?){_CURRENCY}(?P<digits>\d[\d.,'’ ]*?|[.,]\d+)"
    r"(?P<power>e[-+]?\d+)?(?P<after>-)? ?(?P<unit>%|bps?|[$€£¥])?(?(open)\))",
    re.IGNORECASE | re.ASCII,
)
# By the decimal mark. Thousands come in threes, or in India in twos before the last three.
_DIGITS = {
    mark: re.compile(
        rf"(\d*|[1-9]\d{{0,2}}([{other}'’ ]\d{{2,3}})*[{other}'’ ]\d{{3}})([{mark}]\d*)?"
    )
    for mark, other in [(".", ","), (",", ".")]
}
POWERS = {"%": -2, "bp": -4, "bps": -4, "decimal": 0}

_TIME = r"(?:[T, ]+\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-/.](\d{{1,2}})[-/.](\d{{1,2}}){_TIME}")
_YEAR_LAST = re.compile(rf"(\d{{1,2}})([-/.])(\d{{1,2}})\2(\d{{4}}|\d\d){_TIME}")
_WEEKDAY, _MONTH = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?", r"(?P<month>[a-z]{3})[a-z]*\.?"
_DAY, _YEAR = r"(?P<day>\d{1,2})(?:st|nd|rd|th|\.)?", rf"(?P<year>\d{{4}}|\d\d){_TIME}"
_IN_WORDS = [
    re.compile(rf"{_WEEKDAY}{_DAY}[-/ ]?{_MONTH}[-/, ]*{_YEAR}", re.IGNORECASE),
    re.compile(rf"{_WEEKDAY}{_MONTH}[-/ ]{_DAY}[-/, ]+{_YEAR}", re.IGNORECASE),
]
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_SERIAL_ZERO = datetime.date(1899, 12, 30)


def number(cell: Any, mark: str, power: int = 0) -> float | None:
    """With that decimal ``mark``, and times ten to the ``power`` unless it has a unit itself."""
    if not isinstance(cell, str):
        return float(f"{cell!r}e{power}") if power and "e" not in repr(cell) else cell * 10.0**power
    match = _NUMBER.fullmatch(cell)
    if not (match and _DIGITS[mark].fullmatch(match["digits"])):
        return None
    digits = re.sub(rf"[^\d{mark}]", "", match["digits"]).replace(mark, ".")
    power = POWERS.get((match["unit"] or "").lower(), power) + int((match["power"] or "e0")[1:])
    value = float(f"{digits}e{power}")
    return -value if match["open"] or match["after"] or match["sign"] not in "+" else value


def _date(year: int, month: int, day: int) -> datetime.date | None:
    try:
        return datetime.date(year + (year < 100) * (2000 if year < 80 else 1900), month, day)
    except ValueError:
        return None


def date(cell: Any, dayfirst: bool | None) -> datetime.date | None:
    """Any time of day is dropped. With None, the day is first only where dots part them."""
    if not isinstance(cell, str):
        return None
    if match := _YEAR_FIRST.fullmatch(cell):
        return _date(*map(int, match.groups()))
    if match := _YEAR_LAST.fullmatch(cell):
        first, second, year = map(int, match.group(1, 3, 4))
        dayfirst = match[2] == "." if dayfirst is None else dayfirst
        return _date(year, second, first) if dayfirst else _date(year, first, second)
    for match in filter(None, (form.fullmatch(cell) for form in _IN_WORDS)):
        if (month := match["month"].lower()) in _MONTHS.split():
            return _date(int(match["year"]), _MONTHS.index(month) // 4 + 1, int(match["day"]))
    return None


def numbered_date(value: float) -> datetime.date | None:
    """From such as 20260130, or from a spreadsheet's count of days, 1968 to 2118."""
    if 25_000 <= value < 80_000:
        return _SERIAL_ZERO + datetime.timedelta(int(value))
    if 19_000_101 <= value < 22_000_000 and value % 1 == 0:
        return _date(int(value // 10_000), int(value // 100 % 100), int(value % 100))
    return None


def is_value(cell: Any) -> bool:
    readings = number(cell, "."), number(cell, ","), date(cell, True), date(cell, False)
    return any(reading is not None for reading in readings)


def evidence(readings: Iterable[tuple[Any, Any, Any]]) -> tuple[list[Any], list[Any], list[Any]]:
    """Of cells with two readings each: those that only the first suits, only the second, or both.

    The last are those whose readings differ.
    """
    found: tuple[list[Any], list[Any], list[Any]] = [], [], []
    for cell, first, second in readings:
        if first != second:
            found[0 if second is None else 1 if first is None else 2].append(cell)
    return found
