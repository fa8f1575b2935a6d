"""Writes a fit into a model file, in the file's own language, so that every engine can run it.

All fitted values share one table of scores. Each value is its estimate plus a sum of loadings times
scores, and the scores are 0 unless they are drawn. Drawn, they give the joint uncertainty.
"""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import tomlkit

from calibration.fitting.draft import Draft
from calibration.fitting.free import Quantity
from calibration.fitting.spread import FitUncertainty
from jaxsim.process.process import BASE
from jaxsim.toolkit.data import normalise_header
from jaxsim.toolkit.formulas import ColumnReference, replace_references
from jaxsim.toolkit.models import LoadedModel, as_parameter

_TERMS_IN_A_FORMULA = 40  # a spreadsheet's formulas are short


def write_fit(
    draft: Draft, model: LoadedModel, spread: FitUncertainty, remark: str, warnings: Sequence[str]
) -> None:
    """`model` is what the draft holds. Whoever loads the file is told the `warnings`."""
    writer = _FitWriter(draft, model, spread)
    tables = spread.tabulate_values()
    for quantity in spread.space.quantities:
        {
            "parameter": writer.write_parameter,
            "curve": writer.write_curve,
            "column": writer.write_column,
        }[quantity.kind](quantity, tables[quantity.name])
    comments = [f"# {line}" for line in remark.splitlines()] + draft.stray_comments
    draft.block = "\n".join([*comments, "", tomlkit.dumps(writer.build_sections(warnings))])


class _FitWriter:
    def __init__(self, draft: Draft, model: LoadedModel, spread: FitUncertainty) -> None:
        self.draft, self.model, self.spread = draft, model, spread
        specs = [scenario.spec for scenario in model.declared.values()]
        names = [n.casefold() for s in specs for n in (*s.parameters, *s.formulas, *s.tables)]
        prefixes = (f"fitted{number if number > 1 else ''}_" for number in itertools.count(1))
        self.prefix = next(p for p in prefixes if not any(p in name for name in names))
        self.taken = {"score", "draw"}
        self.parameters: dict[str, Any] = {}
        self.tables: dict[str, Any] = {}
        self.before: dict[str, Any] = {}
        self.lookups: dict[str, str] = {}
        self.factor, self.scores = self._write_scores()

    def build_sections(self, warnings: Sequence[str]) -> dict[str, Any]:
        (listed := tomlkit.array()).extend(warnings)
        fitted = {
            "prefix": self.prefix,
            "warnings": listed.multiline(True),
            "parameters": self.before,
            "lookups": self.lookups,
        }
        return {
            "calibration": {"fitted": {key: value for key, value in fitted.items() if value}},
            "tables": self.tables,
            "parameters": self.parameters,
        }

    def write_parameter(self, quantity: Quantity, table: pd.DataFrame) -> None:
        value, [loadings] = float(table["value"].iloc[0]), self._compute_loadings(quantity)
        terms = [f"{loadings[n]:.10g} * {self.scores[n]}" for n in np.flatnonzero(loadings)]
        lower, upper = quantity.lower[0], quantity.upper[0]
        ends = (f"{end:.13g}" for end in (lower - value, upper - value, upper - lower))
        error = self._write_reflection(quantity.name, self._sum(quantity.name, terms), *ends)
        self._replace(quantity.name, f"{value!r} + {error}")

    def write_curve(self, quantity: Quantity, table: pd.DataFrame) -> None:
        name, loaded = self._write_table(quantity, table, {"steps": True, "extend": True})
        shift = self._sum(quantity.name, [f"{name}.c{n + 1} * {self.scores[n]}" for n in loaded])
        lower, width = float(quantity.lower[0]), float(quantity.upper[0] - quantity.lower[0])
        above, plus = (
            (f"({name}.value - {lower!r})", f"{lower!r} + ") if lower else (f"{name}.value", "")
        )
        self._replace(
            quantity.name, f"{plus}{width!r} * expit(logit({above} / {width!r}) + {shift})"
        )

    def write_column(self, quantity: Quantity, table: pd.DataFrame) -> None:
        """The user's table stays as it is, and formulas read a fitted one in its place."""
        assert isinstance(quantity.name, ColumnReference)
        title, column = quantity.name.table, quantity.name.column
        spec = self.model.file.tables[title]
        table = table.assign(
            down=quantity.lower - table["value"], up=quantity.upper - table["value"]
        )
        name, loaded = self._write_table(
            quantity, table, {"steps": spec.steps, "extend": spec.extend}
        )
        known: dict[str, str] = {}

        def stand_in(keys: str) -> str:
            if keys not in known:
                stem = f"{title}_{column}"
                terms = [f"{name}.c{n + 1}{keys} * {self.scores[n]}" for n in loaded]
                down, up = f"{name}.down{keys}", f"{name}.up{keys}"
                error = self._write_reflection(
                    stem, self._sum(stem, terms), down, up, f"({up} - {down})"
                )
                known[keys] = self._write_formula(f"{stem}_value", f"{name}.value{keys} + {error}")
                self.lookups[known[keys]] = quantity.name + keys
            return known[keys]

        def replace(name: str, keys: str) -> str | None:
            if not (isinstance(name, ColumnReference) and name.table == title):
                return None
            return stand_in(keys) if normalise_header(name.column) == column else None

        self.draft.rewrite_formulas(partial(replace_references, replace=replace))
        for scenario in self.model.declared.values():
            if (
                scenario.name != BASE and title in scenario.overridden_inputs
            ):  # it keeps its own table
                overlay = self.draft.toml["scenarios"][scenario.name]
                if "parameters" not in overlay:
                    overlay["parameters"] = tomlkit.inline_table()
                overlay["parameters"].update({n: self.lookups[n] for n in known.values()})

    def _write_scores(self) -> tuple[Any, list[str]]:
        """What turns scores into departures from the estimate, and each score's look-up."""
        spread, name = self.spread, f"{self.prefix}score"
        numbers = range(1, len(spread.basin.point) + 1)
        if spread.draws is None:
            uncertain = tomlkit.array('[{ column = "z", dist = "normal", se = 1 }]')
            self._add_table(
                name, pd.DataFrame({"n": numbers, "z": 0}), ["n"], {"uncertain": uncertain}
            )
            return spread.basin.factor, [f"{name}.z(n = {number})" for number in numbers]
        # The last row is the estimate itself, which a run without draws reads.
        draw, count = f"{self.prefix}draw", len(spread.draws)
        away = np.vstack([spread.draws, spread.basin.point]) - spread.basin.point
        frame = pd.DataFrame(_round(away), columns=[f"z{number}" for number in numbers])
        self._add_table(name, frame.rename_axis(draw).reset_index(), [draw], {})
        self.parameters[draw] = {"value": count, "dist": "uniform", "range": [0, count]}
        return np.eye(len(numbers)), [f"{name}.z{number}" for number in numbers]

    def _compute_loadings(self, quantity: Quantity) -> Any:
        return quantity.basis @ self.factor[self.spread.space.places[quantity.name]]

    def _write_table(
        self, quantity: Quantity, table: pd.DataFrame, options: Mapping[str, bool]
    ) -> tuple[str, list[int]]:
        """Its name, and the scores that it has loadings on."""
        loadings, name = (
            self._compute_loadings(quantity),
            self._name(quantity.name.replace(".", "_")),
        )
        loaded = np.flatnonzero(loadings.any(axis=0)).tolist()
        columns = pd.DataFrame(_round(loadings[:, loaded]), columns=[f"c{n + 1}" for n in loaded])
        given = {key: value for key, value in options.items() if value}
        self._add_table(name, table.join(columns), list(quantity.keys.columns), given)
        return name, loaded

    def _add_table(
        self, name: str, frame: pd.DataFrame, keys: list[str], options: Mapping[str, Any]
    ) -> None:
        self.draft.frames[f"{name}.csv"] = frame
        self.tables[name] = {"file": f"{name}.csv", "keys": keys, **options}

    def _sum(self, stem: str, terms: Sequence[str]) -> str:
        if len(terms) > _TERMS_IN_A_FORMULA:
            firsts = range(0, len(terms), _TERMS_IN_A_FORMULA)
            terms = [self._sum(stem, terms[n : n + _TERMS_IN_A_FORMULA]) for n in firsts]
        lines = (" + ".join(terms[n : n + 2]) for n in range(0, len(terms), 2))
        return self._write_formula(f"{stem}_shift", "\n+ ".join(lines).replace("+ -", "- "))

    def _write_reflection(self, stem: str, shift: str, down: str, up: str, width: str) -> str:
        """A shift past a bound is mirrored in it, as in `Space.reflect`."""
        back = f"{up} - abs(mod({shift} - {down}, 2 * {width}) - {width})".replace("- -", "+ ")
        formula = f"if({shift} >= {down} and {shift} <= {up}, {shift},\n   {back})"
        return self._write_formula(f"{stem}_error", formula)

    def _write_formula(self, stem: str, formula: str) -> str:
        """A parameter, since TOML lets those be added at the end of a file."""
        name = self._name(stem)
        self.parameters[name] = {"value": tomlkit.string(formula, multiline="\n" in formula)}
        return name

    def _name(self, stem: str) -> str:
        options = (f"{stem}_{number}" if number > 1 else stem for number in itertools.count(1))
        name = next(option for option in options if option.casefold() not in self.taken)
        self.taken.add(name.casefold())
        return self.prefix + name

    def _replace(self, name: str, formula: str) -> None:
        given = as_parameter(self.model.document.sections["parameters"][name])
        (before := tomlkit.inline_table()).update(
            {key: value for key, value in given.items() if key not in ("note", "source")}
        )
        self.before[name] = before if len(before) > 1 else before["value"]
        self.draft.define(name, {"value": formula})


def _round(values: Any) -> Any:
    """Seven digits of a spread are plenty, and keep its table short."""
    return np.char.mod("%.7g", values).astype(float) + 0.0
