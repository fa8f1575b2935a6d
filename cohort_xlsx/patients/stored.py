"""The sheet of pasted values for one scenario, and the columns that pick the chosen patient's."""

from collections.abc import Mapping

import numpy as np

from cohort_xlsx.cells.expression import CYCLE, Block, Expr, call, span_block
from cohort_xlsx.cells.sheet import HEADER_ROW, Sheet, count_down
from jaxsim.toolkit import Array
from jaxsim.toolkit.patients import StoredLives


class StoredSheet:
    """It has a line for each patient and row. What holds for a whole life stands in its first."""

    def __init__(self, name: str, lives: StoredLives, patient: Block) -> None:
        self.name, self.lives, self.rows = name, lives, lives.plan.program.rows
        self.first_line = (patient - 1) * self.rows + 1
        self._columns: dict[str, Block] = {}

    def read(self, label: str, values: Array, row: Expr | float = 0) -> Expr:
        """From `values` [person] or [person, row]."""
        if label not in self._columns:
            lines = np.full(
                (len(values), self.rows),
                np.nan if values.dtype != object else "",
                values.dtype if values.dtype == object else float,
            )
            lines[:, : None if values.ndim > 1 else 1] = values.reshape(len(values), -1)
            self._columns[label] = _build_column(label, lines)
        return call("INDEX", span_block(self._columns[label]), self.first_line + row)

    def build_sheet(self) -> Sheet:
        scenario = self.lives.plan.process.name
        purpose = f"{scenario}: each stored patient's random numbers and history, as pasted values."
        person, cycle = np.indices((len(self.lives.cohort), self.rows)).astype(float)
        columns: Mapping[str, Block] = {
            "patient": _build_column("patient", person + 1),
            "cycle": _build_column("cycle", cycle),
            **self._columns,
        }
        sheet = Sheet(self.name, purpose, "input", widths=(9, 9, 16), is_protected=True)
        sheet.put_heading(f"Stored patients: {scenario}", list(columns), range(len(columns)))
        sheet.heights[HEADER_ROW] = 56
        for number, block in enumerate(columns.values()):
            sheet.place(block, count_down(block, HEADER_ROW + 1), number, "pasted")
        return sheet


def _build_column(label: str, lines: Array) -> Block:
    return Block(label, {CYCLE}, np.ones((lines.size, 1, 1), bool), values=lines.reshape(-1, 1, 1))
