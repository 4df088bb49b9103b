"""Columns of numbers from a file of quotes. A fault ends the program."""

import re
from pathlib import Path

import numpy as np

import diffmc as dm

_UNITS = {"D": 1 / 365, "W": 7 / 365, "M": 1 / 12, "Y": 1.0}


def add_reading_options(parser) -> None:
    """The keywords of ``market.read``, which its messages name."""
    parser.add_argument("--sheet")
    parser.add_argument("--decimal", choices=".,")
    parser.add_argument("--dayfirst", choices=["True", "False"], type=str.title)
    parser.add_argument("--units", nargs="+", default=[], metavar="COLUMN=UNIT")


def read(path: Path, options):
    dayfirst = options.dayfirst and options.dayfirst == "True"
    units = dict(pair.partition("=")[::2] for pair in options.units)
    try:
        return dm.market.read(
            path, sheet=options.sheet, decimal=options.decimal, dayfirst=dayfirst, units=units
        )
    except OSError as error:
        raise SystemExit(str(error)) from None
    except ValueError as error:
        hint = "\nHere a keyword is an option: --dayfirst True, --decimal , or --units vol=%"
        raise SystemExit(f"{error}{hint * ('=' in str(error))}") from None


class Table:
    def __init__(self, path: Path, options) -> None:
        self.path, self._frame = path, read(path, options)

    def __contains__(self, name: str) -> bool:
        return name in self._frame

    def numbers(self, *names: str, times: bool = False) -> np.ndarray:
        """The first of the columns that exists. With ``times``, cells such as 6M count as years."""
        name = next((name for name in names if name in self), None)
        if name is None or f"{name}_2" in self:
            raise SystemExit(
                f"{self.path}: needs one column named {' or '.join(names)}; "
                f"has {', '.join(self._frame)}"
            )
        values = []
        for row, cell in enumerate(self._frame[name]):
            tenor = times and re.fullmatch(r"(\d+\.?\d*) ?([DWMY]?)", str(cell).upper())
            values.append(float(tenor[1]) * _UNITS[tenor[2] or "Y"] if tenor else cell)
            if not (isinstance(values[-1], float) and np.isfinite(values[-1])):
                raise SystemExit(f"{self.path}: row {row}: {name} must be a number; got {cell!r}")
        return np.array(values)
