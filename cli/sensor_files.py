"""Reads points and normals: Radiance's sensor files, and CSV as spreadsheets save it."""

from __future__ import annotations

import csv
import json
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neural_radiosity import NeuralRadiosityError
from neural_radiosity.base.errors import warn

DELIMITERS = (";", "\t", ",", "|", " ")
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")  # or three decimals
# Not a spreadsheet's error, such as #REF!, nor part of a name, such as "Desk #2,".
COMMENT = re.compile(r"^\s*#(?![A-Z/0]+[!?]|N/A).*|(?<=[\d}])[\s,;]+#(?![A-Z/0]+[!?]|N/A|\d).*")
BRACED = re.compile(r"(?:\d+\.\s+)?((?:\{[^{}]*\}[\s,]*)+)")  # a line of a Grasshopper panel
DIRECTION = "(d|n|v|dir|direction|norm|normal|vec|vector)"
POSITION = "(p|pos|position|pt|point|coord|coordinate)?"
SUMMARY = re.compile(r"(grand |sub)?(total|sum|mean|average|min(imum)?|max(imum)?):?", re.I)
# Columns whose numbers say nothing about a point: labels, and the results of ``illuminance``.
HARMLESS = re.compile(
    "|id|no|nr|number|index|name|label|sensor|irradiance[rgb]|lux|daylightfactor|standarderror"
)
FORM = "Each line needs x y z, or x y z dx dy dz, or a header with those names."


@dataclass(frozen=True)
class Line:
    path: Path
    number: int
    cells: list[str]

    def refuse(self, doubt: str) -> NeuralRadiosityError:
        shown = " ".join(self.cells)[:80]
        return NeuralRadiosityError(
            f"Cannot read line {self.number} of '{self.path}': {shown!r}. {doubt}"
        )

    def numeric(self) -> list[int]:
        return [index for index, cell in enumerate(self.cells) if _number(cell) is not None]


def _number(cell: str) -> float | None:
    value = float(cell.replace(",", ".")) if NUMBER.fullmatch(cell) else math.inf
    return value if abs(value) < 1e30 else None


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in line.rstrip(",; ").split()]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _lines(path: Path) -> list[Line]:
    """Those that hold anything, split at the delimiter that yields the most rows of numbers."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise NeuralRadiosityError(f"Cannot read '{path}': {error.strerror}.") from None
    # Only numbers and the names of columns matter, so other letters may be replaced.
    text = data.decode(json.detect_encoding(data), errors="replace")
    kept = {}
    for number, line in enumerate(text.replace("\N{MINUS SIGN}", "-").splitlines(), 1):
        line = COMMENT.sub("", line)
        if braced := BRACED.fullmatch(line.strip()):
            line = ",".join(re.findall(r"[^{},\s]+", braced[1]))
        if line.strip(' \t,;|"\x1a'):
            kept[number] = line

    def split(delimiter: str) -> list[Line]:
        return [Line(path, number, _cells(line, delimiter)) for number, line in kept.items()]

    def rows_of_numbers(lines: list[Line]) -> int:
        return sum(len(line.numeric()) >= 3 for line in lines[:100])

    return max(map(split, DELIMITERS), key=rows_of_numbers)


def _plain_names(header: Line) -> list[str]:
    """In lower case, without punctuation or units in brackets."""
    return [re.sub(r"[(\[].*|[\W_]", "", cell.lower()) for cell in header.cells]


def _find(names: list[str], patterns: list[str]) -> list[int]:
    """The first column that matches each of the ``patterns``, if there is one."""
    matches = ([i for i, name in enumerate(names) if re.fullmatch(each, name)] for each in patterns)
    return [found[0] for found in matches if found]


def _named_columns(header: Line) -> list[int]:
    """The places of x, y, z and the normal. There are none unless the first three are named."""
    names = _plain_names(header)
    position = _find(names, [f"{POSITION}{axis}|{axis}{POSITION}" for axis in "xyz"])
    normal = _find(names, [f"{DIRECTION}{axis}|{axis}{DIRECTION}" for axis in "xyz"])
    letters = _find(names, list("ijk"))
    if not normal and len(letters) == 3:
        normal = letters
    return position + normal if len(position) == 3 else []


def _account_for_other_columns(header: Line, columns: list[int], rows: list[Line]) -> None:
    names = _plain_names(header)
    others = set[int]()
    for row in rows:
        if max(row.numeric(), default=0) >= len(names):
            raise row.refuse("It has more numbers than the header has names. Name each column.")
        others |= {index for index in row.numeric() if not HARMLESS.fullmatch(names[index])}
    unread = [header.cells[index] for index in sorted(others - set(columns))]
    if len(unread) >= 3 and len(columns) == 3:
        raise header.refuse(
            f"Are {', '.join(unread)} a direction? Name them dx, dy and dz, or delete them."
        )
    if unread:
        warn(f"These columns of '{header.path}' are not read: {', '.join(unread)}.")


def _require_plain_commas(rows: list[Line]) -> None:
    """A comma in a number is decimal, but "1,250" needs another number that shows as much."""
    numbers = [(row, row.cells[index]) for row in rows for index in row.numeric()]
    commas = [(row, cell) for row, cell in numbers if "," in cell]
    has_points = any("." in cell for _, cell in numbers)
    if commas and (has_points or all(THOUSANDS.fullmatch(cell) for _, cell in commas)):
        row, cell = commas[0]
        raise row.refuse(
            f"Is the comma in {cell} decimal? Save numbers with decimal points, and with no "
            "separator of thousands."
        )


def _without_summaries(rows: list[Line]) -> list[Line]:
    kept = []
    for row in rows:
        if any(SUMMARY.fullmatch(cell) for cell in row.cells):
            warn(f"Line {row.number} of '{row.path}' is a summary, and is not read as a point.")
        else:
            kept.append(row)
    return kept


def _table(rows: list[Line], named: list[int]) -> np.ndarray:
    table: list[list[float | None]] = []
    for row in rows:
        columns = named or [index for index, cell in enumerate(row.cells) if cell]
        lengths = (len(table[0]),) if table else (3, 6)
        if len(columns) not in lengths or not set(columns) <= set(row.numeric()):
            raise row.refuse(FORM)
        table.append([_number(row.cells[index]) for index in columns])
    return np.array(table, float)


def read_sensors(path: Path, up: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points and normals, as rows. Points without a normal face ``up``."""
    lines = _lines(path)
    titles = next((i for i, line in enumerate(lines) if len(line.numeric()) >= 2), len(lines))
    rows = _without_summaries(lines[titles:])
    if not rows:
        raise NeuralRadiosityError(f"'{path}' holds no points. {FORM}")
    header = next((line for line in reversed(lines[:titles]) if _named_columns(line)), None)
    named = [] if header is None else _named_columns(header)
    table = _table(rows, named)
    _require_plain_commas(rows)
    if header is not None:
        _account_for_other_columns(header, named, rows)

    normals = table[:, 3:] if table.shape[1] == 6 else np.tile(up, (len(table), 1))
    is_zero = ~normals.any(axis=1)
    if is_zero.any():
        first = rows[np.argmax(is_zero)].number
        warn(f"Points of '{path}' whose direction is zero face up, from line {first} on.")
        normals[is_zero] = up
    return table[:, :3], normals
