"""All the sheets of a patient's workbook, with every formula and value worked out."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cohort_xlsx import size
from cohort_xlsx.book import RESERVED
from cohort_xlsx.cells import calculation
from cohort_xlsx.cells.expression import (
    CYCLE,
    UNDEFINED,
    Block,
    Expr,
    build_constant,
    call,
    choose,
    span_block,
)
from cohort_xlsx.cells.sheet import HEADER_ROW, Names, Sheet, count_down
from cohort_xlsx.patients.life import ARRIVING, ENDED, ENTRY, FORCED, PROCEDURE, Life
from cohort_xlsx.patients.person import LUCK, PATIENT, TIME, LifePage, Person, describe
from cohort_xlsx.patients.racing import HAZARD, MOVE
from cohort_xlsx.patients.stored import StoredSheet
from cohort_xlsx.sheets.checks import Checks
from cohort_xlsx.sheets.guide import build_guide_sheet
from cohort_xlsx.sheets.inputs import WorkbookInputs
from cohort_xlsx.sheets.results import ENGINE
from cohort_xlsx.sheets.transcript import build_model_sheet
from cohort_xlsx.traces.layout import lay_out_by_cycle, sort_blocks
from cohort_xlsx.traces.outcomes import OUTCOME
from cohort_xlsx.translate.operators import compare
from cohort_xlsx.translate.translation import NAMED, READ, WORKINGS
from jaxsim import Result
from jaxsim.process.variables import STATE
from jaxsim.toolkit import Floats
from jaxsim.toolkit.models import LoadedModel, select_scenarios
from jaxsim.toolkit.patients import PatientSimulator, StoredLives, prepare_patients
from jaxsim.toolkit.runs import Sampling

PATIENT_SHEET, SET_PATIENT, STORED = "Patient", "set_patient", 20
_MOST_IN_64_BITS = 200_000  # people, past which the engine follows them less precisely
_HISTORY, _TOTALS, _ENGINE = "History", "Whole life", "The engine's history"
_ORDER = (
    TIME,
    _TOTALS,
    _HISTORY,
    PATIENT,
    ENTRY,
    ARRIVING,
    FORCED,
    PROCEDURE,
    NAMED,
    READ,
    WORKINGS,
    HAZARD,
    MOVE,
    ENDED,
    OUTCOME,
    LUCK,
    _ENGINE,
)


class Compared(NamedTuple):
    """A result of the live formulas, beside the engine's for every stored patient."""

    live: Block
    pasted: Expr
    stored: Floats  # [person] or [person, row]


def store_patients(
    model: LoadedModel, names: Sequence[str] | None, people: int, seed: int
) -> dict[str, StoredLives]:
    scenarios = prepare_patients(select_scenarios(model.declared, names))
    sampling = Sampling(min(people, _MOST_IN_64_BITS), seed=seed, takes_census=False)
    return PatientSimulator(scenarios, None, sampling, is_continuous=False).store(STORED)


def list_history(lives: StoredLives) -> dict[str, Floats]:
    """By label. Rows after a patient's last hold 0."""
    is_present = lives.history[STATE] >= 0
    history = {
        describe(n): (lives.history[n] + (n == STATE))
        for n in sorted(lives.history, key=lambda name: name != STATE)
    }
    rows = {
        label: np.where(is_present, x, 0.0)
        for label, x in (
            history | {f"{n} in the row": x for n, x in lives.outcomes.items()}
        ).items()
    }
    return rows | {_name_total(lives, name): total for name, total in lives.discounted.items()}


def _name_total(lives: StoredLives, outcome: str) -> str:
    reward = lives.plan.program.rewards[list(lives.outcomes).index(outcome)]
    return f"{outcome}, {'discounted' if reward.discount else 'in all'}"


class PatientBook:
    competitors = None

    def __init__(
        self,
        model: LoadedModel,
        lives: Mapping[str, StoredLives],
        runs: Mapping[str, Result],
        *,
        overflow_safe: bool,
        patient: int = 1,
    ) -> None:
        self.scenarios = select_scenarios(model.declared, list(lives))
        self.names = names = Names([*RESERVED, PATIENT_SHEET])
        self.inputs = inputs = WorkbookInputs(
            self.scenarios, names, overflow_safe=overflow_safe, exact_clocks=False
        )
        self.patient = build_constant(float(patient))
        self.patient.name = SET_PATIENT
        pages = {
            n: LifePage(StoredSheet(names.name_sheet("Stored", n), x, self.patient), inputs)
            for n, x in lives.items()
        }
        self.compared = {name: dict(_compare_life(Life(page))) for name, page in pages.items()}
        gaps = [_write_gap(pages[name], compared) for name, compared in self.compared.items()]
        entered = [
            inputs.build_sheet(),
            *(table.build_sheet() for table in inputs.tables.sheets.values()),
        ]
        self.checks = Checks({}, [sheet for sheet in entered if sheet.editable], call("MAX", *gaps))
        shown = [self._build_patient_sheet(pages), self.checks.sheet]
        calculation.find_needed(
            [
                *(b for sheet in shown for b, _ in sheet.blocks),
                *(b for page in pages.values() for b in page.blocks),
            ]
        )
        self.sheets = [
            entered[0],
            *shown,
            _build_engine_sheet(runs),
            *entered[1:],
            *(self._lay_out(page) for page in pages.values()),
        ]
        self.sheets += [page.stored.build_sheet() for page in pages.values()]
        self.sheets += [inputs.tables.lookups.build_sheet()] if inputs.tables.lookups.lists else []
        self.sheets.append(build_model_sheet(model, self.scenarios))
        self.sheets.insert(
            0,
            build_guide_sheet(
                model, self.scenarios, self.sheets, self.checks.verdict, is_of_patients=True
            ),
        )
        blocks = [block for sheet in self.sheets for block, _ in sheet.blocks]
        size.refuse_above(
            size.MOST_FORMULAS,
            sum(int(block.cells.sum()) for block in blocks),
            "cells",
            self.scenarios,
        )
        calculation.calculate(blocks)
        self.gap = max(np.nan_to_num(gap.values.item(), nan=np.inf) for gap in gaps)

    def _lay_out(self, page: LifePage) -> Sheet:
        name, blocks = (
            page.scenario.name,
            sort_blocks([block for block in page.blocks if block.is_needed], _ORDER),
        )
        size.refuse_above(size.MOST_LIFE_COLUMNS, len(blocks), "columns for one life", {})
        sheet = Sheet(
            self.names.name_sheet("Life", name),
            f"{name}: the chosen patient's life, one row per cycle.",
        )
        lay_out_by_cycle(
            sheet,
            f"The chosen patient in {name}",
            [b for b in blocks if not b.axes],
            [b for b in blocks if b.axes],
        )
        return sheet

    def _build_patient_sheet(self, pages: Mapping[str, LifePage]) -> Sheet:
        sheet = Sheet(
            PATIENT_SHEET,
            "Choose a stored patient and a scenario. That life is worked out anew, beside the "
            "engine's.",
            "result",
        )
        sheet.put_heading("One patient's life")
        count, scenario = (
            min(len(page.lives.cohort) for page in pages.values()),
            Block(values=np.full((1, 1, 1), list(pages)[-1], object)),
        )
        scenario.name = "set_scenario"
        for row, (label, cell, options) in enumerate(
            [("Patient", self.patient, range(1, count + 1)), ("Scenario", scenario, pages)],
            start=HEADER_ROW,
        ):
            sheet.put(row, 0, label, "strong")
            sheet.place(cell, row, 1, "input")
            sheet.choices.append((cell, list(options)))

        def pick(label: str, part: str) -> Expr:
            found = {
                name: getattr(x[label], part) for name, x in self.compared.items() if label in x
            }
            picked = UNDEFINED
            for name, formula in reversed(found.items()):
                is_shorter = formula.axes and pages[name].program.rows < rows
                picked = choose(
                    compare(scenario, "==", name), UNDEFINED if is_shorter else formula, picked
                )
            return picked

        longest = max(pages.values(), key=lambda page: page.program.rows)
        labels, rows = (
            {
                label: x.live.axes
                for compared in self.compared.values()
                for label, x in compared.items()
            },
            longest.program.rows,
        )
        totals, top = [label for label, axes in labels.items() if not axes], HEADER_ROW + 3
        sheet.put_headers(top, ["Whole life", *totals], range(1, len(totals) + 1))
        for row, (title, part, style) in enumerate(
            [("Live", "live", "result"), ("The engine's", "pasted", "pasted")], start=top + 1
        ):
            sheet.put(row, 0, title)
            for column, label in enumerate(totals, start=1):
                sheet.put_formula(row, column, pick(label, part), style)
        columns = {
            "Cycle": longest.cycle,
            "State": choose(
                compare(pick(describe(STATE), "live"), ">", 0),
                Person(longest, {}).name_state(pick(describe(STATE), "live"), is_alias=False),
                "",
            ),
        }
        columns |= {
            label: pick(label, "live")
            for label, axes in labels.items()
            if axes and label != describe(STATE)
        }
        sheet.put_headers(top + 4, list(columns), range(len(columns)))
        for column, formula in enumerate(columns.values()):
            block = Block("", {CYCLE}, longest.cycle.domain).define(formula)
            sheet.place(block, count_down(block, top + 5), column, "formula" if column else "clock")
        sheet.widths, sheet.heights = (17,), sheet.heights | {top: 42, top + 4: 42}
        return sheet


def _compare_life(life: Life) -> Iterator[tuple[str, Compared]]:
    page, live = (
        life.page,
        {describe(name): choose(life.is_present, x, 0) for name, x in life.history.items()},
    )
    for name in page.scenario.outcomes:
        section = f"{OUTCOME}: {name}"
        parts = [
            (page.keep(section, f"Part {n} of {name}", x), factor)
            for n, (x, factor) in enumerate(life.values[name], start=1)
        ]
        add_up = Person(page, {}).add_up
        live[f"{name} in the row"] = add_up([x for x, _ in parts])
        discounted = page.add_column(section, f"{name}, discounted").define(
            add_up([x * factor for x, factor in parts])
        )
        live[_name_total(page.lives, name)] = call("SUM", span_block(discounted))
    for label, stored in list_history(page.lives).items():
        is_single = stored.ndim == 1
        block = page.add_column(
            _TOTALS if is_single else _HISTORY, label, always=True, is_single=is_single
        ).define(live[label])
        pasted = page.stored.read(f"the engine's {label}", stored, 0 if is_single else page.cycle)
        yield label, Compared(block, page.keep(_ENGINE, label, pasted), stored)


def _write_gap(page: LifePage, compared: Mapping[str, Compared]) -> Block:
    """The largest difference from the engine, as a share of its value, or of 1 at least."""
    gaps = [
        call("ABS", live - pasted) / call("MAX", 1, call("ABS", pasted))
        for live, pasted, _ in compared.values()
    ]
    by_row = page.add_column(_ENGINE, "Largest relative difference", always=True).define(
        Person(page, {}).gather("MAX", gaps)
    )
    return page.add_column(
        _TOTALS, "Largest relative difference", always=True, is_single=True
    ).define(call("MAX", span_block(by_row)))


def _build_engine_sheet(runs: Mapping[str, Result]) -> Sheet:
    sheet = Sheet(
        ENGINE,
        "Outcomes per person, as the engine found them. They are pasted values and do not follow "
        "edits.",
        "result",
        widths=(24,),
    )
    sheet.put_heading("The engine's results")
    row = HEADER_ROW
    for title, run in runs.items():
        keys = list(run.outcomes).index("value")
        sheet.put(row, 0, title, "strong")
        sheet.put_headers(row + 1, list(run.outcomes), range(keys, keys + 4))
        row += 1
        for line in run.outcomes.itertuples(index=False):
            row += 1
            sheet.put_row(row, line[:keys])
            for column, value in enumerate(line[keys:], start=keys):
                sheet.place(build_constant(value), row, column, "pasted")
        row += 2
    return sheet
