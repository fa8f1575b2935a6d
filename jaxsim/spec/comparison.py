"""The section `[comparison]`."""

import re
from collections.abc import Collection, Iterator
from typing import Annotated

from pydantic import Field

from jaxsim.spec.sections import Label, NumberOrFormula, Section

Names = Annotated[list[Label], Field(min_length=1)]

# Both are matched against a name's words, in lower case with a space between them.
_HARM = re.compile(
    r"^(first|recurrent) "
    r"|\b(daly|yll|yld|death|case|event|infection|admission|hospitali[sz]ation|fracture)s?\b"
    r"|\b(mortality|morbidity|incidence|burden|disutility)\b"
    r"|\b(qaly|year|life|day)s? (lost|loss)\b|\blost (qaly|year|life|day)s?\b"
)
_BENEFIT = re.compile(
    r"\b(averted|avoided|prevented|saved|gained|reduced|reduction|free|without|to"
    r"|detected|found|diagnosed|treated|cured)\b"
)


class ComparisonSpec(Section):
    cost: Label = "cost"
    effect: Label = "qaly"
    lower_is_better: bool | None = None  # None if the file does not say
    thresholds: list[NumberOrFormula] = []
    scenarios: Names | None = None  # those that compete
    reference: Label | None = None
    groups: dict[Label, Names] = {}  # of inputs that one study would inform together


def warn_of_effect(comparison: ComparisonSpec, outcomes: Collection[str]) -> Iterator[str]:
    """Warn of an effect that is named like a harm, unless the file says which way is better."""
    if comparison.lower_is_better is not None or comparison.effect not in outcomes:
        return
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", comparison.effect)
    words = " ".join(re.findall(r"[a-z]+", spaced.lower()))
    if _HARM.search(words) and not _BENEFIT.search(words):
        yield (
            f"comparison.effect: more of '{comparison.effect}' is taken to be better, though its "
            "name suggests a harm. If less is better, set comparison.lower_is_better = true. If "
            "more is, set it to false"
        )
