"""Reads points and normals: Radiance's sensor files, and CSV as spreadsheets save it."""

from __future__ import annotations

import codecs
import csv
import math
import re
from pathlib import Path

import numpy as np

from neural_radiosity import NeuralRadiosityError

DELIMITERS = (";", "\t", ",", "|", " ")
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/A)")  # but not a spreadsheet's error, such as #REF!
NORMAL_PREFIXES = ("d", "n", "v", "dir", "normal")
FORM = "Each line needs x y z, or x y z dx dy dz, or a header with those names."


def _text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise NeuralRadiosityError(f"Cannot read '{path}': {error.strerror}.") from None
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    return data.decode("utf-8-sig", errors="replace")  # only numbers and column names matter


def _number(cell: str) -> float | None:
    cell = cell.replace("\N{MINUS SIGN}", "-")
    value = float(cell.replace(",", ".")) if NUMBER.fullmatch(cell) else math.inf
    return value if abs(value) < 1e30 else None


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = (
            line.split()
            if delimiter == " "
            else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        )
    except csv.Error:
        return [line]
    return [cell.strip().strip('"') for cell in cells]


def _named_columns(cells: list[str]) -> list[int] | None:
    """The places of x, y, z and the normal in a header. Units in brackets do not matter."""
    names = [re.sub(r"[(\[].*|[\W_]", "", cell.lower()) for cell in cells]

    def find(prefix: str) -> list[int]:
        return [names.index(prefix + axis) for axis in "xyz" if prefix + axis in names]

    normal = max(map(find, NORMAL_PREFIXES), key=len)
    if len(find("")) < 3:
        return None
    return find("") + normal


def read_sensors(path: Path, up: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points and normals, as rows. Points without a normal face ``up``."""
    numbered = enumerate(_text(path).splitlines(), 1)
    lines = [(n, x) for n, x in numbered if x.strip(' \t,;|"\x1a') and not COMMENT.match(x)]

    def numbers(delimiter: str) -> int:
        counts = (sum(_number(c) is not None for c in _cells(x, delimiter)) for _, x in lines[:100])
        return sum(count >= 3 for count in counts)

    delimiter = max(DELIMITERS, key=numbers)
    rows = list[list[float]]()
    named: list[int] | None = None
    for number, line in lines:
        cells = _cells(line, delimiter)
        values = list(map(_number, cells))
        if not rows and sum(value is not None for value in values) < 2:  # a title or a header
            named = _named_columns(cells) or named
            continue
        columns = named or [index for index, cell in enumerate(cells) if cell]
        row = [value for i in columns if i < len(values) and (value := values[i]) is not None]
        if len(row) != len(columns) or len(row) not in ((len(rows[0]),) if rows else (3, 6)):
            raise NeuralRadiosityError(
                f"Cannot read line {number} of '{path}': {line.strip()[:80]!r}. {FORM}"
            )
        if len(row) == 6 and not any(row[3:]):
            raise NeuralRadiosityError(f"The direction in line {number} of '{path}' is zero.")
        rows.append(row)
    if not rows:
        raise NeuralRadiosityError(f"'{path}' holds no points. {FORM}")
    table = np.array(rows)
    return table[:, :3], table[:, 3:] if table.shape[1] == 6 else np.tile(up, (len(table), 1))
