"""Whom and which moves each target counts, whatever the engine."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import NamedTuple, TypeAlias

from calibration.targets.table import CLOCKS, SHARES
from jaxsim import ModelError
from jaxsim.toolkit import Mask, unknown
from jaxsim.toolkit.formulas import normalise_label
from jaxsim.toolkit.models import Scenario

MOVES = ("incidence", "deaths")
LIVING = "*"
MEAN = "mean_"  # before the name of a variable or a risk factor
OR_ITS_DEATH = " or its death"  # after a condition's name

# Which of some people are in the state or group of that name.
Membership: TypeAlias = Callable[[str], Mask]


class TargetDefinition(NamedTuple):
    """Names are spelt as in the model, and empty where the target gives none."""

    measure: str
    state: str
    among: str
    destination: str  # of an incidence. A condition's first event may kill
    is_outcome: bool = False  # an outcome may have the name of another measure
    averaged: str = ""  # the variable of which it is the mean

    def denominator(self, is_in: Membership) -> Mask:
        """The people of whom it is a share, or who are at risk."""
        if self.measure == "survival" and not self.among:
            return is_in(LIVING) | True
        if self.measure == "incidence":
            return is_in(LIVING) & is_in(self.among or LIVING) & ~is_in(self.state)
        return is_in(self.among or LIVING)

    def numerator(self, is_in: Membership) -> Mask:
        """The people whom a share counts."""
        return is_in(self.state or LIVING) & self.denominator(is_in)

    def counts_move(self, was_in: Membership, is_in: Membership) -> Mask:
        if self.measure == "incidence":
            return self.denominator(was_in) & is_in(self.destination)
        died = was_in(LIVING) & was_in(self.among or LIVING) & ~is_in(LIVING)
        return died & (was_in(self.state) | is_in(self.state)) if self.state else died

    def check_share(self, is_in: Membership) -> None:
        """`is_in` is of every kind of person that the model can have."""
        if not self.among:
            if (is_in(self.state or LIVING) & ~is_in(LIVING)).any():
                raise ModelError(
                    f"'{self.state}' is not among the living. For the dead, give the "
                    "measure 'survival', 'incidence' or 'deaths'"
                )
        elif not self.numerator(is_in).any():
            what = f"in '{self.state}'" if self.state else "alive"
            raise ModelError(f"nobody in '{self.among}' can be {what}")
        elif not self.state and (self.numerator(is_in) == self.denominator(is_in)).all():
            raise ModelError(
                f"everyone in '{self.among}' is alive, since 'among' is read at the target's date. "
                "For the survival of those who start there, write a scenario with that 'start'"
            )

    def check_moves(self, was_in: Membership, is_in: Membership) -> None:
        """They are of the two ends of every move that the model can make."""
        if not self.counts_move(was_in, is_in).any():
            raise ModelError("the model cannot reach this target: no transition makes such a move")


def define(
    target: Mapping[str, str], scenario: Scenario, groups: Collection[str]
) -> TargetDefinition:
    """`groups` names all that can stand as a `state` or `among`."""
    state = _find_name(target["state"], groups, "state")
    among = _find_name(target["among"], groups, "state or group for 'among',")
    measure, is_population = target["measure"], bool(scenario.timeline.ages)
    if measure == "survival" and is_population:
        raise ModelError("a population has no 'survival'. Give 'incidence' or 'deaths'")
    if measure == "incidence" and not state:
        raise ModelError("an incidence needs a 'state'")
    if measure not in (*SHARES, *MOVES):
        outcomes = {normalise_label(name): name for name in scenario.outcomes}
        means = list_means(scenario)
        if name := means.get(normalise_label(measure)):
            if state or not any(target[clock] for clock in CLOCKS):
                raise ModelError(
                    "a mean needs an 'age', a 'year' or a 'cycle', and no 'state'. For part of the "
                    "people, give 'among'"
                )
            return TargetDefinition(MEAN + name, "", among, "", averaged=name)
        if normalise_label(measure) not in outcomes:
            raise unknown("measure", measure, [*SHARES, *MOVES, *outcomes.values(), *means])
        measure = outcomes[normalise_label(measure)]
        if state or among or (is_population and target["age"]):
            what = "state" if state else "'among'" if among else "age in a population"
            raise ModelError(f"an outcome's total has no {what}. Write an outcome for that part")
        return TargetDefinition(measure, "", "", "", is_outcome=True)
    destination = state + OR_ITS_DEATH * (state in scenario.declared.conditions)
    return TargetDefinition(measure, state, among, destination)


def list_means(scenario: Scenario) -> dict[str, str]:
    """The variable of each such measure. An outcome of that name comes first."""
    names = [*scenario.spec.variables, *scenario.spec.risk_factors]
    means = {normalise_label(MEAN + name): name for name in names}
    return {key: means[key] for key in means.keys() - set(map(normalise_label, scenario.outcomes))}


def _find_name(written: str, names: Iterable[str], what: str) -> str:
    spelling = {normalise_label(name): name for name in names}
    if written and normalise_label(written) not in spelling:
        raise unknown(what, written, [name for name in spelling.values() if name != LIVING])
    return written and spelling[normalise_label(written)]
