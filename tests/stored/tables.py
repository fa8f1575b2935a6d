"""A result table as a few lines of JSON, and the comparison of a table with them.

A small table is stored whole. Of a large one we keep some `rows`, and for each column a checksum:
a digest of its text, or the sum and a position-weighted sum of its numbers.
"""

import hashlib
import json
import re

import numpy as np
import pandas as pd

TOLERANCE = 1e-9  # relative
# A difference of equal numbers is rounding noise, and no other CPU repeats that.
NOISE_OF_LARGEST, LEAST_NOISE = 1e-12, 1e-10
DIGITS = 12


def summarise(table, whole_cells, sample_rows):
    count = len(table)
    summary = {"length": count, "columns": list(table.columns)}
    positions = range(count)
    if table.size > whole_cells:
        summary["checksums"] = [_round(_checksum(table[name])) for name in table]
        positions = sorted({int(count * weight) for weight in _weigh(sample_rows)})
    columns = [_read_cells(table[name]) for name in table]
    summary["rows"] = {str(row): _round([cells[row] for cells in columns]) for row in positions}
    return summary


def compare(table, summary):
    """A line for each way in which the table differs. It may have further columns."""
    if len(table) != summary["length"]:
        yield f"has {len(table)} rows, and had {summary['length']}"
        return
    for index, name in enumerate(summary["columns"]):
        if name not in table:
            yield f"has lost the column '{name}'"
            continue
        cells = _read_cells(table[name])
        finite = cells[np.isfinite(cells)] if cells.dtype == float else np.zeros(0)
        noise = max(LEAST_NOISE, NOISE_OF_LARGEST * np.abs(finite).max(initial=0))
        for row, stored in summary["rows"].items():
            if not _agrees(cell := cells[int(row)], stored[index], noise):
                yield f"'{name}' in row {row} is {cell}, and was {stored[index]}"
                break
        if "checksums" in summary:
            checksum, stored = _checksum(table[name]), summary["checksums"][index]
            # Not relative to the sum, in which a change to one cell of many would be lost.
            margin = TOLERANCE * np.linalg.norm(finite) + noise * np.sqrt(len(cells))
            if len(checksum) != len(stored) or not all(
                _agrees(new, old, margin, tolerance=10.0 ** (1 - DIGITS))
                for new, old in zip(checksum, stored, strict=True)
            ):
                yield f"'{name}' has the checksum {_round(checksum)}, and had {stored}"


def read(path):
    return json.loads(path.read_text("utf-8")) if path.exists() else {}


def write(path, runs):
    """With each list on one line, so that a diff shows the rows that changed."""

    def render(value):
        if not isinstance(value, dict) or not value:
            return json.dumps(value, separators=(",", ":"), allow_nan=False)
        entries = ",\n".join(f"{json.dumps(key)}:{render(item)}" for key, item in value.items())
        return f"{{\n{entries}}}"

    path.parent.mkdir(parents=True, exist_ok=True)
    text = re.sub(r'\{\n(?="length")', "{", render(runs))
    path.write_text(text + "\n", "utf-8")


def _read_cells(column):
    """Numbers or text, whichever dtype holds them."""
    column = column.astype(object).infer_objects() if column.dtype == "category" else column
    if column.isna().all():
        return np.full(len(column), np.nan)
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan)
    return column.astype(str).where(column.notna(), "").to_numpy(object)


def _checksum(column):
    cells = _read_cells(column)
    if cells.dtype != float:
        return [_digest("\n".join(cells))]
    if np.isnan(cells).all():
        return []
    is_finite = np.isfinite(cells)
    numbers = np.where(is_finite, cells, 0)
    sums = [numbers.sum(), (numbers * _weigh(len(cells))).sum()]
    gaps = [f"{row} {cells[row]}" for row in np.flatnonzero(~is_finite)]
    return [*sums, _digest("\n".join(gaps))] if gaps else sums


def _weigh(count):
    """Weights from 0 to 1 that differ widely between neighbours, so that a swap shows."""
    return np.arange(1, count + 1) * 0.6180339887498949 % 1


def _digest(text):
    return hashlib.sha256(text.encode()).hexdigest()[:8]


def _round(cells):
    def round_cell(cell):
        if isinstance(cell, str):
            return cell
        if not np.isfinite(cell):
            return None if np.isnan(cell) else str(cell)
        number = float(f"{cell:.{DIGITS}g}")
        return int(number) if number.is_integer() and abs(number) < 1e15 else number

    return [round_cell(cell) for cell in cells]


def _agrees(cell, stored, margin, tolerance=TOLERANCE):
    if isinstance(cell, str) or not isinstance(stored, int | float):
        return _round([cell]) == [stored]
    return abs(cell - stored) <= tolerance * abs(stored) + margin
