"""The one reader of tabular input: CSV in its many dialects, and xlsx."""

import csv
import difflib
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from dpsolve.support.errors import InvalidModel
from dpsolve.support.files import PathLike, decode, read_bytes
from dpsolve.support.numbers import read_number

_Lines = list[tuple[int, list[Any]]]
# A spreadsheet's errors, such as #N/A and #DIV/0!, are no comments.
_COMMENT = re.compile(r"#(?!N/?[AV]$|[A-Z/0_]+[!?]$)")
_INVISIBLE = re.compile("[\u200b-\u200f\u2060]")


@dataclass(frozen=True)
class Row:
    """One data row. `place` names it in messages; `cells` holds text, numbers or None."""

    place: str
    cells: dict[str, Any]


def column_key(title: object) -> str:
    """A column's title without its case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "", str(title).casefold())


def _tidy(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    text = " ".join(_INVISIBLE.sub("", cell).split())
    return (text[2:-1] if text.startswith('="') and text.endswith('"') else text) or None


def _readings(path: PathLike, data: bytes) -> Iterator[tuple[_Lines, str]]:
    """Each way to split the file into cells, with its delimiter: one per sheet or dialect."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InvalidModel(f"{path} is an old or protected Excel file. Save it as xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        import openpyxl

        try:
            with warnings.catch_warnings(action="ignore"):
                book = openpyxl.load_workbook(io.BytesIO(data), data_only=True)
        except (zipfile.BadZipFile, KeyError, OSError, ValueError):
            raise InvalidModel(f"{path} is not an xlsx workbook. Save it as xlsx or CSV.") from None
        for sheet in book.worksheets:
            yield [(n, list(map(_tidy, row))) for n, row in enumerate(sheet.values, 1)], ""
        return
    text = decode(data, path)
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            yield [(reader.line_num, list(map(_tidy, row))) for row in reader], delimiter
        except csv.Error as error:
            raise InvalidModel(f"{path}, row {reader.line_num}: {error}.") from None


def _find_table(path: PathLike, data: bytes, required: Sequence[str]) -> tuple[_Lines, str]:
    """The rows from the header down. The header is the row that names the required columns."""
    wanted = {column_key(name): name for name in required}
    found: list[tuple[_Lines, str]] = []
    nearest: tuple[int, int, list[Any]] = (-1, 1, [])
    for lines, delimiter in _readings(path, data):
        for position, (number, cells) in enumerate(lines):
            hits = len(wanted.keys() & {column_key(cell) for cell in cells if cell})
            if hits > nearest[0] and any(cells):
                nearest = (hits, number, cells)
            if hits == len(wanted):
                found.append((lines[position:], delimiter))
                break
        # Titles ignore punctuation, so a header that is one cell may have the wrong delimiter.
        if found and delimiter and len(found[-1][0][0][1]) > 1:
            break
    if found and found[0][1]:
        return max(found, key=lambda reading: len(reading[0][0][1]))
    if len(found) > 1:
        raise InvalidModel(f"{path} has several sheets with these columns. Keep just one.")
    if not found:
        _, number, cells = nearest
        present = {column_key(cell) for cell in cells}
        missing = ", ".join(f"'{name}'" for key, name in wanted.items() if key not in present)
        titles = ", ".join(str(cell) for cell in cells if cell is not None) or "nothing"
        raise InvalidModel(f"{path} has no column {missing}. Row {number} has: {titles}.")
    return found[0]


def _decimal_marks(texts: list[str], delimiter: str) -> str:
    """The decimal marks that the file's own numbers leave possible."""
    marks = {
        "." if read_number(text, ".") is not None else ","
        for text in set(texts)
        if (read_number(text, ".") is None) != (read_number(text, ",") is None)
    }
    if len(marks) == 1:
        return marks.pop()
    # Unquoted commas split cells, so in a comma-separated file a point is a decimal point.
    return "." if delimiter == "," and not any("," in text for text in texts) else ".,"


def _number(cell: Any, marks: str, place: str, column: str) -> Fraction:
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return Fraction(str(cell))
    if not isinstance(cell, str):
        raise InvalidModel(
            f"{place}: {column} holds {cell}, not a number. Spreadsheets turn 1/3 into a date: "
            "type =1/3 instead."
        )
    values = {read_number(cell, mark) for mark in marks}
    numbers = [value for value in values if value is not None]
    if not numbers:
        raise InvalidModel(f"{place}: {column} is '{cell}', which is not a number.")
    if len(numbers) > 1:
        first, second = sorted(map(float, numbers))
        raise InvalidModel(
            f"{place}: {column} '{cell}' could be {first:g} or {second:g}. "
            "Write it with no thousands separator, or with four decimals."
        )
    return numbers[0]


def _data_rows(path: PathLike, lines: _Lines, columns: Sequence[str]) -> list[Row]:
    (_, header), *body = lines
    keys = [column_key(title) if title is not None else "" for title in header]
    for name in columns:
        if keys.count(column_key(name)) > 1:
            raise InvalidModel(f"{path} has the column '{name}' twice. Keep one.")
        spare = set() if column_key(name) in keys else set(keys) - set(map(column_key, columns))
        for close in difflib.get_close_matches(column_key(name), spare, 1, 0.8):
            title = header[keys.index(close)]
            raise InvalidModel(f"{path} has a column '{title}'. Did you mean '{name}'?")
    places = {name: keys.index(column_key(name)) for name in columns if column_key(name) in keys}
    rows = []
    for number, cells in body:
        filled = [cell for cell in cells if cell is not None]
        if not filled or cells == header or (len(filled) == 1 and _COMMENT.match(str(filled[0]))):
            continue
        place = f"{path}, row {number}"
        if any(cell is not None for cell in cells[len(header) :]):
            raise InvalidModel(
                f"{place} has more cells than the header. If its numbers have decimal commas, "
                "quote them or separate the cells with semicolons."
            )
        others = [cell for i, cell in enumerate(cells) if i not in places.values()]
        if any(column_key(cell) in ("total", "totals", "grandtotal", "sum") for cell in others):
            raise InvalidModel(f"{place} is a total, not an observation. Remove it.")
        padded = cells + [None] * len(header)
        rows.append(Row(place, {name: padded[i] for name, i in places.items()}))
    if not rows:
        raise InvalidModel(f"{path} has a header but no rows.")
    return rows


def read_sheet(
    path: PathLike,
    names: Sequence[str] = (),
    numbers: Sequence[str] = (),
    optional: Sequence[str] = (),
    text: str | None = None,
) -> list[Row]:
    """The rows of a CSV or xlsx table, with no empty cell.

    Columns in `names` are read as text and those in `numbers` as exact fractions. `optional`
    columns are numbers that the file may leave out. `text` stands in for the file.
    """
    data = read_bytes(path) if text is None else text.encode()
    lines, delimiter = _find_table(path, data, [*names, *numbers])
    rows = _data_rows(path, lines, [*names, *numbers, *optional])
    cells = [cell for row in rows for name, cell in row.cells.items() if name not in names]
    marks = _decimal_marks([cell for cell in cells if isinstance(cell, str)], delimiter)
    for row in rows:
        for name, cell in row.cells.items():
            if cell is None:
                raise InvalidModel(f"{row.place}: {name} is empty. Fill it in or remove the row.")
            whole = isinstance(cell, float) and cell.is_integer()
            label = str(int(cell) if whole else cell)
            row.cells[name] = label if name in names else _number(cell, marks, row.place, name)
    return rows
