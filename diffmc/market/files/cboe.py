"""The Cboe's download of an option chain, which has a call and a put on each row.

The older form has the expiry and the strike only inside each symbol, as in ``SPX1119B1300-E``: the
root, year and day, a letter for the month and the kind, and the strike. The newer form has columns
for them, and symbols such as ``SPX260220C01300000``.
"""

import re

from diffmc.market.files.cells import Row
from diffmc.market.files.headers import Table

_OLDER = re.compile(r".*\(([A-Z]+)\d?(\d\d)(\d\d)([A-X])([\d.]+)(?:-\w+)?\)")
_NEWER = re.compile(r"([A-Z]+)\d? *(\d\d)(\d\d)(\d\d)[CP](\d{8})")
_RENAMED = {"vol": "volume", "open_int": "open_interest"}


def _terms(symbol: str) -> Row | None:
    """The expiry, the strike and the root."""
    if match := _OLDER.fullmatch(symbol):
        root, year, day, letter, strike = match.groups()
        return [f"20{year}-{(ord(letter) - ord('A')) % 12 + 1:02}-{day}", float(strike), root]
    if match := _NEWER.fullmatch(symbol):
        root, year, month, day, strike = match.groups()
        return [f"20{year}-{month}-{day}", int(strike) / 1000, root]
    return None


def tidied(table: Table) -> Table:
    """With a row for each option, if it is such a download; otherwise as it is."""
    names = table.names
    if "calls" not in names or "puts" not in names:
        return table
    starts = {"call": names.index("calls"), "put": names.index("puts")}
    own = [x for x in names[starts["call"] + 1 : starts["put"]] if x != "strike"]
    if "bid" not in own or not any(_terms(str(row[starts["call"]])) for row in table.rows):
        return table
    rows = []
    for row in table.rows:
        for kind, start in starts.items():
            expiry, strike, root = _terms(str(row[start])) or [row[start], "", ""]
            rows.append(
                [expiry, strike, kind, *(row + [""] * len(own))[start + 1 :][: len(own)], root]
            )
    return Table(["expiry", "strike", "kind", *(_RENAMED.get(x, x) for x in own), "root"], {}, rows)
