"""Each command on each engine, for one model, held against plain runs of the cohort engine.

A cell raises `ModelError` if the model is refused there, and `AssertionError` if it disagrees.
"""

import io
import re
from contextlib import suppress
from functools import cached_property

import numpy as np
import pandas as pd
import pytest

import calibration
import cohort_xlsx
import jaxsim
from tests.matrix.models import write_model

PEOPLE, DRAWS, STANDARD_ERRORS = 20_000, 2, 4.5
# One move a cycle makes the cohort engine differ from continuous time by the order of a cycle.
FINE_CYCLE, CYCLE_ERROR = 1 / 24, 0.025
TARGET_YEARS = 2
_TABLE_CELL = re.compile(r"(\w+)\.(\w+)\[(.*)\]")


class Cells:
    def __init__(self, sections, folder):
        self.sections, self.folder = sections, folder
        self._runs = {}

    @cached_property
    def model(self):
        return jaxsim.load(write_model(self.sections, self.folder))

    def check(self):
        assert jaxsim.check(self.model).scenarios == self.model.scenarios

    def run(self, engine):
        result = self._run(engine)
        result.save(self.folder / engine, report=False)
        assert np.isfinite(result.outcomes.value).all()
        self._assert_disease_tables_add_up(result)
        assert (result.measures is not None) == ("measures" in self.sections)
        if engine == "cohort":
            self._assert_life_years_follow_from_the_trace(result)
        else:
            simulated = result if self._is_comparable(engine) else self._rerun_finely(engine)
            _assert_agree(simulated.outcomes, self._expect(engine), engine)

    def draws(self, engine):
        result = jaxsim.run(self.model, draws=DRAWS, **_options(engine))
        result.save(self.folder / f"{engine}-draws", report=False)
        self._assert_disease_tables_add_up(result)
        errors = self._run(engine).outcomes.se
        for _, drawn in result.parameters.iterrows():
            table = _outcomes_in_draw(result, drawn.pop("draw")).assign(se=errors)
            if not self._is_comparable(engine):
                expected = jaxsim.run(self._vary(drawn), **_options(engine, seed=2)).outcomes
            else:
                expected = self._expect(engine, drawn)
            _assert_agree(table, expected, engine)

    def sensitivity(self):
        vary = {"onset_rate": (0.05, 0.2)}
        result = jaxsim.sensitivity(self.model, vary=vary, outcome="cost", elasticities=False)
        bars = result.tornado[result.tornado.versus.fillna("") == ""]
        assert len(bars)
        engine = result.record["options"]["engine"]
        for end in ("low", "high"):
            varied = self._vary({"onset_rate": bars[end].iloc[0]})
            costs = _pooled(jaxsim.run(varied, **_options(engine)).outcomes)
            costs = costs.query("outcome == 'cost' and discounted == 'yes'").set_index("scenario")
            # A simulation follows the same people, but finds its averages from another guess.
            allowed = 1e-9 if engine == "cohort" else 1e-3
            assert list(bars[f"at_{end}"]) == pytest.approx(
                list(costs.value[bars.scenario]), allowed
            )

    def excel(self):
        """Writing checks each formula's value. LibreOffice recalculates in a test of its own."""
        assert cohort_xlsx.write(self.model, self.folder / "model.xlsx").stat().st_size

    def calibrate(self):
        share = 0.3
        with suppress(jaxsim.ModelError):
            share = self._prevalence(jaxsim.run(self._vary({"onset_rate": 0.2})))
        fit = calibration.calibrate(self.model, self._targets(share), starts=1)
        error = STANDARD_ERRORS * fit.estimates.se.item() * ("people" in fit.record["options"])
        assert fit.converged and fit.estimates.value.item() == pytest.approx(0.2, abs=1e-4 + error)
        assert self._prevalence(jaxsim.run(fit.model)) == pytest.approx(share, abs=1e-4 + 2 * error)

    def validate(self, engine):
        result = calibration.validate(self.model, self._targets(0.3), **_options(engine))
        base = jaxsim.run(self.model, scenarios=[], **_options(engine))
        # A run for population measures may follow other people than one without.
        allowed = (
            STANDARD_ERRORS / PEOPLE**0.5
            if "measures" in self.sections and engine == "micro"
            else 1e-7
        )
        assert result.validation.predicted.item() == pytest.approx(
            self._prevalence(base), abs=allowed
        )

    def _run(self, engine):
        if engine not in self._runs:
            self._runs[engine] = jaxsim.run(self.model, **_options(engine))
        return self._runs[engine]

    def _is_comparable(self, engine):
        """Not where something happens once a cycle, such as entry, even in continuous time."""
        is_long, population = (
            self.sections["time"].get("cycle_years", 1) > 1,
            self.sections["population"],
        )
        kinds = [one["kind"] for one in self.sections.get("interventions", {}).values()]
        by_cycle = [
            is_long and "ages" in population,
            "procedure" in kinds or "migration" in population or "variables" in self.sections,
            "each_cycle" in self.sections["outcomes"]["cost"],
        ]
        return not (engine == "event" and any(by_cycle))

    def _rerun_finely(self, engine):
        return jaxsim.run(self._vary({}, finely=True), **_options(engine))

    def _expect(self, engine, inputs=None):
        """The cohort engine's outcomes or, if it refuses, those of other simulated people."""
        model = self._vary({} if inputs is None else inputs, finely=engine == "event")
        return jaxsim.run(model, people=PEOPLE, seed=2).outcomes

    def _vary(self, inputs, finely=False):
        sections, values = {**self.sections}, {}
        for name, value in inputs.items():
            if cell := _TABLE_CELL.fullmatch(name):
                file = sections["tables"][cell[1]]["file"]
                table = pd.read_csv(io.StringIO(sections["files"][file]), index_col=0)
                table.loc[cell[3], cell[2]] = value
                sections["files"] = sections["files"] | {file: table.to_csv()}
            else:
                values[name] = value
        if finely:
            time = {k: v for k, v in sections["time"].items() if k not in ("count", "weights")}
            sections["time"] = time | {"cycle_years": FINE_CYCLE}
        return jaxsim.load(write_model(sections, self.folder / "varied")).with_parameters(values)

    def _targets(self, share):
        cycle = round(TARGET_YEARS / self.sections["time"].get("cycle_years", 1))
        return pd.DataFrame({"cycle": [cycle], "state": "Ill", "value": share, "n": 100_000})

    def _prevalence(self, result):
        trace = result.trace[result.trace.scenario == "base"]
        trace = trace[trace.cycle == self._targets(0).cycle.item()]
        people = trace.people.groupby(trace.state.str.split(" ").str[0]).sum()
        return people["Ill"] / people.drop("Dead").sum()

    def _assert_disease_tables_add_up(self, result):
        sections = {"conditions": "conditions", "hazard_ratios": "conditions"}
        sections |= {"risk_factors": "risk_factors", "subgroups": "attributes"}
        given = {*self.sections, *["attributes"] * ("records" in self.sections["population"])}
        for table, section in sections.items():
            assert (getattr(result, table) is not None) == (section in given), table
        totals = (
            _pooled(result.totals).query("discounted == 'no'").set_index(["scenario", "outcome"])
        )
        if (table := result.conditions) is not None:
            keys = table.columns[1 : table.columns.get_loc("condition")]
            for row in (
                table[(table[keys] == "all").all(axis=1)].dropna(subset="first").itertuples()
            ):
                assert row.first == pytest.approx(
                    totals.value[row.scenario, f"first_{row.condition}"]
                )
        if (table := result.subgroups) is not None and result.draws is None:
            rows = table.query("discounted == 'no'").eval("total = value * people")
            sums = rows.groupby(["attribute", "scenario", "outcome"]).total.sum(min_count=1)
            sums = sums.dropna().droplevel("attribute")
            assert list(sums) == pytest.approx(list(totals.value[sums.index]))

    def _assert_life_years_follow_from_the_trace(self, result):
        time = self.sections["time"]
        living = result.trace[~result.trace.state.str.startswith("Dead")]
        alive = living.groupby(["scenario", "cycle"], sort=False).people.sum().unstack()
        alive = alive.sort_index(axis=1).to_numpy()
        rows = np.arange(alive.shape[1])
        first = round((time.get("report_from", 2020) - 2020) / time.get("cycle_years", 1))
        is_end, alive = np.isin(rows, rows[[first, -1]]), alive * (rows >= first)
        if time.get("count") == "life-table" and "ages" in self.sections["population"]:
            return  # those who age out end their last cycle outside the trace
        weights = {
            "half-cycle": 1 - is_end / 2,
            "life-table": 1 - is_end / 2,
            "start": rows < rows[-1],
            "end": rows > first,
            "all": rows >= 0,
            "simpson": np.where(is_end, 1, 2 + 2 * ((rows - first) % 2)) / 3,
            "weights": np.where(rows == 0, 0.25, 1),
        }["weights" if "weights" in time else time.get("count", "half-cycle")]
        totals = _pooled(result.totals).query("outcome == 'life_years' and discounted == 'no'")
        assert list(totals.value) == pytest.approx(alive @ weights * time.get("cycle_years", 1))


ENGINES = ("cohort", "micro", "event")
CELLS = [
    ("check",),
    *((command, engine) for command in ("run", "draws", "validate") for engine in ENGINES),
    *(("sensitivity",), ("excel",), ("calibrate",)),
]
UNCOMPILED = [("check",), *(cell for cell in CELLS if "cohort" in cell), ("excel",)]


def _options(engine, **more):
    return {"engine": engine, "people": None if engine == "cohort" else PEOPLE, **more}


def _pooled(outcomes):
    return outcomes[outcomes["sex"] == "all"] if "sex" in outcomes else outcomes


def _outcomes_in_draw(result, number):
    """Laid out as `outcomes` is."""
    keys = list(result.outcomes.columns[:-4])
    wide = result.draws[result.draws.draw == number].drop(columns="draw")
    long = wide.melt([key for key in keys if key != "outcome"], var_name="outcome")
    return result.outcomes[keys].merge(long, how="left")


def _assert_agree(outcomes, expected, engine):
    keys = list(outcomes.columns[: list(outcomes.columns).index("value")])
    both = outcomes.merge(expected, on=keys, suffixes=("", "_expected"), validate="1:1")
    assert len(both) == len(outcomes) == len(expected)
    error = np.hypot(both.se.fillna(0), both.se_expected.fillna(0))
    relative = CYCLE_ERROR if engine == "event" else 1e-9
    allowed = STANDARD_ERRORS * error + relative * both.value_expected.abs()
    wrong = both[~((both.value - both.value_expected).abs() <= allowed)]
    assert wrong.empty, f"\n{wrong[[*keys, 'value', 'value_expected', 'se']]}"
