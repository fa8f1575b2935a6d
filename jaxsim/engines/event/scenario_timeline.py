"""A scenario's cohorts and calendar, and their counterparts in `base`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxsim.arrays import Integers, Mask
from jaxsim.process.calendar import Calendar, build_calendar
from jaxsim.process.process import Process


@dataclass(frozen=True, eq=False)
class ScenarioTimeline:
    """What a scenario's draws have in common."""

    process: Process
    absent: Mask | None = None  # the cohorts that are not followed

    @cached_property
    def calendar(self) -> Calendar:
        calendar = build_calendar(self.process.timeline)
        if self.absent is None:
            return calendar
        begins, ends = np.where(self.absent, calendar.enters, [calendar.begins, calendar.ends])
        return replace(calendar, begins=begins, ends=ends)

    @cached_property
    def levels(self) -> dict[str, Integers]:
        """[cohort]: the position of its level in each stratum."""
        timeline = self.process.timeline
        shape = [len(levels) for levels in timeline.strata.values()] or [1]
        return dict(zip(timeline.strata, np.unravel_index(timeline.stratum, shape), strict=False))

    @cached_property
    def in_base(self) -> tuple[Integers, Integers]:
        """[cohort, period]: the cohort, or -1, and the period of `base` that are alike."""
        timeline, base = self.process.timeline, (self.process.base or self.process).timeline
        calendar = build_calendar(base)
        dated = timeline.start_year is not None and base.start_year is not None
        later = (timeline.start_year or 0) - (base.start_year or 0) if dated else 0.0
        is_dated = dated or bool(base.ages)

        def key(levels: Mapping[str, str], age: float) -> object:
            return tuple(map(levels.get, base.strata)), round(age, 8) if is_dated else None

        known = {
            key(dict(zip(base.strata, levels, strict=True)), age): cohort
            for cohort, (levels, age) in enumerate(zip(base.levels, base.start_age, strict=True))
        }
        named = (dict(zip(timeline.strata, levels, strict=True)) for levels in timeline.levels)
        cohort = np.array([known.get(k, -1) for k in map(key, named, timeline.start_age - later)])[
            :, None
        ]
        time = self.calendar.periods.middles + timeline.start_age[:, None] - base.start_age[cohort]
        is_there = (cohort >= 0) & (calendar.begins[cohort] < time) & (time < calendar.ends[cohort])
        return np.where(is_there, cohort, -1), calendar.periods.find_cell(time)
