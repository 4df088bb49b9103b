"""A CSV or Excel file as rows of cells, whatever its encoding or its separator."""

import codecs
import collections
import csv
import datetime
import decimal
import io
import itertools
import re
import unicodedata
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from diffmc.core.extras import optional
from diffmc.market.files.values import is_value

MOST_BYTES = 32 * 2**20
_MOST_UNZIPPED = 2 * MOST_BYTES
MOST_CELLS = 5_000_000
_SEPARATORS = "\t;|,"  # a tie goes to the first, since a comma may be inside a number
_SAMPLE = 300
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

Row = list[Any]  # of text, and from a workbook of numbers too. An empty cell is "".


class Cells(NamedTuple):
    """``separator`` is None for a workbook. No row is empty."""

    rows: list[Row]
    separator: str | None


def _text(data: bytes) -> str:
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if marked is None and (start := data[:1000]).count(0) > len(start) / 4:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(marked or "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode(marked or "cp1252", "replace")
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:1000])) > 10:
        raise ValueError("it is neither text nor an Excel workbook")
    return re.sub(r"[\x00\x1a\ufeff\u200b-\u200f]", "", unicodedata.normalize("NFKC", text))


def _split(lines: list[str], separator: str) -> list[Row]:
    if separator == " ":
        return [line.split() for line in lines]
    return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))


def _separator(lines: list[str]) -> str:
    """The one that cuts the most lines into one number of fields."""

    def agreement(separator: str) -> int:
        widths = collections.Counter(len(row) for row in _split(lines[:_SAMPLE], separator))
        return max((count for width, count in widths.items() if width > 1), default=0)

    counts = {separator: agreement(separator) for separator in _SEPARATORS}
    if agreement(" ") > max(2 * max(counts.values()), len(lines[:_SAMPLE]) / 2):
        return "," if is_value(lines[-1].strip()) else " "
    return next(x for x, count in counts.items() if count >= 0.8 * max(counts.values()))


def _of_text(data: bytes) -> Cells:
    lines = list(filter(str.strip, io.StringIO(_text(data), newline=None)))
    stated = re.fullmatch(r'"?sep=(.)"?[,;]*\n?', lines[0], re.IGNORECASE) if lines else None
    try:
        separator = stated[1] if stated else _separator(lines)
        _check_cells(sum(line.count(separator) + 1 for line in lines) if separator != " " else 0)
        rows = _split(lines[bool(stated) :], separator)
    except csv.Error as error:
        raise ValueError(f"it cannot be read as a CSV file: {error}") from None
    for cell in itertools.chain.from_iterable(rows):
        if "\n" in cell and cell.count(separator) >= 2 * cell.count("\n"):
            raise ValueError(f"a quotation mark is not closed, before {cell[:40]!r}")
    return Cells([[cell.strip() for cell in row] for row in rows], separator)


def _check_cells(count: int) -> None:
    if count > MOST_CELLS:
        raise ValueError(f"it has {count:,} cells; the limit is {MOST_CELLS:,}")


def _cell(value: Any) -> Any:
    if isinstance(value, datetime.date):
        return str(value)
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value if value == value else ""
    return unicodedata.normalize("NFKC", str(value)).strip()


def _as_shown(data: bytes) -> Any:
    """The workbook, with a percentage marked as one, and a merged cell in each of its rows."""
    book = optional("openpyxl", "market", "market.read").load_workbook(
        io.BytesIO(data), data_only=True
    )
    for sheet in book.worksheets:
        _check_cells(sheet.max_row * sheet.max_column)
        for area in [x for x in sheet.merged_cells.ranges if x.min_col == x.max_col]:
            sheet.unmerge_cells(area.coord)
            for row in range(area.min_row + 1, area.max_row + 1):
                sheet.cell(row, area.min_col, sheet.cell(area.min_row, area.min_col).value)
        for cell in itertools.chain.from_iterable(sheet.iter_rows()):
            is_number = cell.data_type == "n" and cell.value is not None
            if is_number and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):
                sign, digits, power = decimal.Decimal(repr(cell.value)).as_tuple()
                cell.value = f"{'-' * sign}{''.join(map(str, digits))}e{int(power) + 2}%"
    return book


def _of_workbook(data: bytes, sheet: str | int | None) -> Cells:
    """By default from the sheet with the most cells, which passes over a cover."""
    pandas, zipped = optional("pandas", "market", "market.read"), data.startswith(b"PK")
    optional(engine := "openpyxl" if zipped else "xlrd", "market", "reading a workbook")
    try:
        size = sum(x.file_size for x in zipfile.ZipFile(io.BytesIO(data)).filelist) if zipped else 0
        if size > _MOST_UNZIPPED:
            raise ValueError(f"it unzips to {size:,} bytes; the limit is {_MOST_UNZIPPED:,}")
        options = {"header": None, "dtype": object, "keep_default_na": False, "engine": engine}
        sheets = pandas.read_excel(
            _as_shown(data) if zipped else io.BytesIO(data), sheet, **options
        )
    except Exception as error:  # each engine has errors of its own
        raise ValueError(f"it cannot be read as an Excel workbook: {error}") from None
    if sheet is None:
        tables = {name: x for name, x in sheets.items() if min(x.shape) > 1} or sheets
        sizes = sorted(x.size for x in tables.values())
        if len(sizes) > 1 and 4 * sizes[-2] > sizes[-1]:
            raise ValueError(f"it has tables on the sheets {list(tables)}; choose one with sheet=")
        sheets = max(tables.values(), key=lambda table: table.size)
    _check_cells(sheets.size)
    return Cells([list(map(_cell, row)) for row in sheets.to_numpy().tolist()], None)


def cells_of(path: Path, sheet: str | int | None) -> Cells:
    """The kind of file is told from its contents."""
    too_large = f"it is larger than the limit of {MOST_BYTES // 2**20} MiB; split it first"
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(too_large)
    with path.open("rb") as file:
        data = file.read(MOST_BYTES + 1)  # a pipe does not tell its size
    if len(data) > MOST_BYTES:
        raise ValueError(too_large)
    is_workbook = data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))
    rows, separator = _of_workbook(data, sheet) if is_workbook else _of_text(data)
    return Cells([row for row in rows if any(cell != "" for cell in row)], separator)
