"""Lowers `[population.records]`, in which each row is a kind of person."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from jaxsim import limits
from jaxsim.arrays import Floats, Integers, Mask
from jaxsim.data.reader import factorize, normalise_header
from jaxsim.errors import ModelError, locate_errors, unknown
from jaxsim.formula.scope import Formula, Scope
from jaxsim.formula.tree import normalise_label
from jaxsim.location import key_path
from jaxsim.lowering.names import list_built_in, list_declared_names
from jaxsim.lowering.records import read_amounts
from jaxsim.lowering.tables import TableCache
from jaxsim.process.population import Records, Subgrouping
from jaxsim.process.timeline import Timeline
from jaxsim.spec import schema

_MOST_LEVELS, _MOST_NUMBERS = 20, 8  # distinct values of a column that are each a subgroup
_MOST_SUBGROUPS = 200
_MISSING = "missing"
_WEIGHT_NAMES = ("sampling_weight", "sample_weight", "survey_weight")


class PatientTable:
    """The file, from which the scope learns its columns before any formula is read."""

    def __init__(self, spec: schema.ScenarioSpec, cache: TableCache) -> None:
        given = spec.population.records
        assert given
        self.spec, self.location = spec, key_path("population", "records")
        self.weight_column = given.weight and normalise_header(given.weight)
        self.strata = {normalise_header(name): name for name in spec.strata}
        with locate_errors(self.location):
            self.sheet = sheet = cache.read_records(given, spec.strata)
            self.placing = [name for name in (*self.strata, "age") if name in sheet.columns]
            others = [name for name in sheet.columns if name not in self.placing]
            self._refuse_clashes(others)
            self.weight = self._read_weights()
            self.age = self._read_ages() if "age" in self.placing else None
            self.stratum = self._place_in_strata()
        self.hidden = sorted(set(others) & list_built_in(spec) - {self.weight_column})
        self.levels = {name: self._list_levels(name) for name in others if name not in self.hidden}

    @property
    def has_own_ages(self) -> bool:
        """In a population, a record's age only places it in a year of birth."""
        return self.age is not None and not self.spec.population.ages

    def list_warnings(self) -> Iterator[str]:
        yield from self.sheet.notes
        for name in self.hidden:
            yield (
                f"{self.sheet.origin}: the column '{name}' is not used, since formulas have a "
                f"'{name}' of their own. To read it, rename it"
            )
        if not self.weight_column and (named := [n for n in self.levels if n in _WEIGHT_NAMES]):
            yield (
                f"{self.location}: every record counts the same, though there is a column "
                f"'{named[0]}'. If it is a sampling weight, add weight = \"{named[0]}\""
            )

    def measure_ages(self) -> tuple[Floats, Floats]:
        """[stratum]: the mean age and the lowest."""
        assert self.age is not None
        strata = self._number_strata()
        members = [
            (self.stratum == number) & (self.weight > 0) for number in range(strata.max() + 1)
        ]
        means = [np.average(self.age[inside], weights=self.weight[inside]) for inside in members]
        return np.array(means)[strata], np.array([self.age[m].min() for m in members])[strata]

    def lower(self, timeline: Timeline, size: Formula, scope: Scope) -> Records:
        """Once every formula has been read."""
        with locate_errors(self.location):
            of_record, of_cohort = self._group(timeline)
            kept = np.flatnonzero(self.weight > 0)
            order = kept[np.argsort(of_record[kept], kind="stable")]
            read = [name for name in self.levels if name in scope.mentioned]
            columns = {name: self._read_column(name) for name in read}
        totals = np.bincount(of_record, self.weight, of_cohort.max() + 1).astype(float)
        shares = self.weight[order] / totals[of_record[order]]
        # Groups without records are left out of the count, and their cohorts borrow the next.
        rank = np.minimum(np.cumsum(totals > 0) - (totals > 0), np.count_nonzero(totals) - 1)
        ends = np.cumsum(shares)
        is_last = np.append(np.diff(of_record[order]) > 0, True)
        ends[is_last] = rank[of_record[order][is_last]] + 1
        subgroupings = {
            name: Subgrouping(levels, level[order])
            for name, (levels, level) in self._list_subgroupings(columns).items()
        }
        return Records(
            columns={name: values[order] for name, values in columns.items()},
            age=self.age[order] if self.age is not None and self.has_own_ages else None,
            ends=ends,
            group=rank[of_cohort],
            size_factor=self._scale_sizes(totals, of_cohort, timeline, size),
            subgroupings=subgroupings,
            describe=lambda record: f"{self.sheet.origin}, {self.sheet.line(order[record])}",
        )

    def _refuse_clashes(self, columns: Iterable[str]) -> None:
        declared = {normalise_label(name): name for name in list_declared_names(self.spec)}
        for name in (name for name in columns if name in declared):
            kind = "a parameter" if declared[name] in self.spec.parameters else "a name"
            raise ModelError(
                f"{self.sheet.origin} has a column '{name}', which is also {kind} of the model. "
                "Rename one of them"
            )

    def _read_weights(self) -> Floats:
        if not self.weight_column:
            return np.ones(len(self.sheet))
        weight = read_amounts(self.sheet, self.weight_column)
        if not weight.any():
            raise ModelError(f"every weight in {self.sheet.origin} is 0")
        return weight

    def _read_ages(self) -> Floats:
        if "start_age" in self.spec.time.model_fields_set:
            raise ModelError("each record has its own 'age', so leave time.start_age out")
        age = read_amounts(self.sheet, "age")
        self._refuse_first(age > limits.AGE, "age", f"the age is over {limits.AGE}")
        return age

    def _place_in_strata(self) -> Integers:
        """[record]: its combination of the levels of those strata that have a column."""
        stratum = np.zeros(len(self.sheet), int)
        levels = {c: self.spec.strata[n] for c, n in self.strata.items() if c in self.placing}
        for column, names in levels.items():
            texts, codes = factorize(self.sheet.texts(column))
            known = list(map(normalise_label, names))
            for code, text in enumerate(texts):
                if normalise_label(text) not in known:
                    cause = str(unknown("level", text, names)) if text else "the cell is empty"
                    self._refuse_first(codes == code, column, cause)
            positions = np.array([known.index(normalise_label(text)) for text in texts])
            stratum = stratum * len(names) + positions[codes]
        combinations = list(itertools.product(*levels.values()))
        for number in np.flatnonzero(np.bincount(stratum, self.weight, len(combinations)) == 0):
            where = ", ".join(map("{} = {}".format, levels, combinations[number]))
            raise ModelError(f"{self.sheet.origin} has nobody with {where}")
        return stratum

    def _number_strata(self) -> Integers:
        """[stratum of the model]: its combination, as `_place_in_strata` numbers them."""
        sizes = [len(levels) for levels in self.spec.strata.values()]
        number = np.zeros(math.prod(sizes), int)
        for column, size, level in zip(self.strata, sizes, np.indices(sizes), strict=True):
            number = number * size + level.ravel() if column in self.placing else number
        return number

    def _group(self, timeline: Timeline) -> tuple[Integers, Integers]:
        """The group of each record, and of each cohort."""
        of_cohort = self._number_strata()[timeline.stratum]
        if self.age is not None and timeline.end_age is not None:
            np.minimum.at(ends := np.full(of_cohort.max() + 1, np.inf), of_cohort, timeline.end_age)
            is_late = np.round((ends[self.stratum] - self.age) / timeline.cycle_years) < 1
            self._refuse_first(is_late, "age", "this leaves no cycle before time.end_age")
        if self.age is None or not timeline.ages:
            return self.stratum, of_cohort
        youngest, oldest = timeline.ages
        is_outside = (self.age < youngest) | (self.age >= oldest + 1)
        self._refuse_first(is_outside, "age", "this is outside population.ages")
        on_entry = timeline.age[timeline.first_row, np.arange(timeline.cohorts)].astype(int)
        return (
            self.stratum * (oldest + 1) + self.age.astype(int),
            of_cohort * (oldest + 1) + on_entry,
        )

    def _scale_sizes(
        self, totals: Floats, of_cohort: Integers, timeline: Timeline, size: Formula
    ) -> Floats:
        """The weights are the sizes, or share out a size that does not tell the groups apart."""
        at_start = timeline.first_row == 0
        if "size" not in self.spec.population.model_fields_set:
            return totals[of_cohort] / np.maximum(np.bincount(of_cohort, at_start), 1)[of_cohort]
        if size.uses.isdisjoint(self.strata.get(column, column) for column in self.placing):
            return totals[of_cohort] / totals.sum()
        for cohort in np.flatnonzero(totals[of_cohort] == 0)[:1]:
            raise ModelError(
                f"population.size: {self.sheet.origin} has nobody aged "
                f"{timeline.start_age[cohort]:g} to stand for those people. Leave 'size' out"
            )
        return np.ones(timeline.cohorts)

    def _list_levels(self, column: str) -> list[str] | None:
        if not self.sheet.holds_text(column):
            return None
        spellings = {
            normalise_label(text): text for text in dict.fromkeys(self.sheet.texts(column))
        }
        return sorted(filter(None, spellings.values()), key=normalise_label)

    def _read_column(self, column: str) -> Floats:
        if (levels := self.levels[column]) is None:
            numbers = self.sheet.numbers(column)
            for row in np.flatnonzero(np.isnan(numbers) & (self.weight > 0))[:1].tolist():
                self.sheet.number(row, column)
            return numbers
        level = self._find_levels(column, levels)
        self._refuse_first(level == len(levels), column, "the cell is empty")
        return level.astype(float)

    def _find_levels(self, column: str, levels: Sequence[str]) -> Integers:
        """An empty cell comes after the last."""
        texts, codes = factorize(self.sheet.texts(column))
        positions = {normalise_label(level): number for number, level in enumerate(levels)}
        return np.array([positions.get(normalise_label(t), len(levels)) for t in texts])[codes]

    def _list_subgroupings(self, read: Mapping[str, Floats]) -> dict[str, Subgrouping]:
        """Columns with few values, and the quarters of other numbers that formulas read."""
        numbers = {n: self.sheet.numbers(n) for n, levels in self.levels.items() if levels is None}
        numbers |= {"age": self.age} if self.age is not None else {}
        subgroupings = {}
        for name in dict.fromkeys([*read, *numbers, *self.levels]):
            if name == self.weight_column and name not in read:
                continue
            if name in numbers:
                split = _split_numbers(numbers[name], self.weight, name in read or name == "age")
            else:
                levels = self.levels[name] or []
                is_few = len(levels) <= (limits.LEVELS if name in read else _MOST_LEVELS)
                split = Subgrouping(levels, self._find_levels(name, levels)) if is_few else None
            if split and (split.level == len(split.levels)).any():
                split = split._replace(levels=[*split.levels, _MISSING])
            if split and len(split.levels) > 1:
                subgroupings[name] = split
        sizes = np.cumsum([len(split.levels) for split in subgroupings.values()])
        return dict(itertools.compress(subgroupings.items(), sizes <= _MOST_SUBGROUPS))

    def _refuse_first(self, is_wrong: Mask, column: str, cause: str) -> None:
        for row in np.flatnonzero(is_wrong & (self.weight > 0))[:1].tolist():
            raise ModelError(f"{self.sheet.place(row, column)}: {cause}")


def _split_numbers(values: Floats, weight: Floats, may_cut: bool) -> Subgrouping | None:
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) <= _MOST_NUMBERS:
        return Subgrouping(
            [f"{value:.15g}" for value in distinct], np.searchsorted(distinct, values)
        )
    if not may_cut:
        return None
    quartiles = np.quantile(
        values[weight > 0], [0.25, 0.5, 0.75], weights=weight[weight > 0], method="inverted_cdf"
    )
    cuts = np.setdiff1d(quartiles, distinct[-1:])
    edges = [f"{edge:.15g}" for edge in (distinct[0], *cuts, distinct[-1])]
    levels = [f"{'(' if n else '['}{a},{b}]" for n, (a, b) in enumerate(itertools.pairwise(edges))]
    return Subgrouping(levels, np.searchsorted(cuts, values))
