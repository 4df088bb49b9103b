"""Reading a CSV file of quotes."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

_UNITS = {"D": 1 / 365, "W": 7 / 365, "M": 1 / 12, "Y": 1.0, "": 1.0}


class Table:
    """Columns by name, whatever their case, order or separator. A fault ends the program."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            data = path.read_bytes()
            encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
            header = next((line for line in data.decode(encoding).splitlines() if line.strip()), "")
            options = {"sep": max(",;\t", key=header.count), "encoding": encoding, "header": None}
            cells = pd.read_csv(path, dtype=str, **options).dropna(how="all")
        except (OSError, ValueError) as error:
            raise SystemExit(f"{path}: cannot be read as a CSV file: {error}") from None
        if len(cells) < 2:
            raise SystemExit(f"{path}: needs a header and at least one row of quotes")
        self._names, self._cells = [str(x).strip().lower() for x in cells.iloc[0]], cells.iloc[1:]

    def __contains__(self, name: str) -> bool:
        return name in self._names

    def numbers(self, *names: str, times: bool = False) -> np.ndarray:
        """The first of the columns that exists. With ``times``, cells such as 6M count as years."""
        name = next((name for name in names if name in self), None)
        if name is None or self._names.count(name) > 1:
            raise SystemExit(
                f"{self.path}: needs one column named {' or '.join(names)}; "
                f"has {', '.join(self._names)}"
            )
        values = []
        for row, cell in enumerate(self._cells.iloc[:, self._names.index(name)]):
            text, unit = re.fullmatch(
                r"(.*?)([DWMY]?)" if times else r"(.*)()", str(cell).strip().upper(), re.S
            ).groups()
            values.append(pd.to_numeric(text, errors="coerce") * _UNITS[unit])
            if not np.isfinite(values[-1]):
                raise SystemExit(f"{self.path}: row {row}: {name} must be a number; got {cell!r}")
        return np.array(values, float)
