"""Small models with rates, and ways to hold simulated results against exact ones."""

import pytest

import jaxsim
from tests.models import row


def rated(rates=None, years=200, **sections):
    return {
        "states": ["Alive", "Dead"],
        "dead": ["Dead"],
        "time": {"cycles": years},
        "start": {"Alive": 1},
        "rates": {"Alive -> Dead": 0.1} if rates is None else rates,
        **sections,
    }


def illness_death(years=200, **sections):
    rates = {"Well -> Sick": 0.2, "Well -> Dead": 0.05, "Sick -> Dead": 0.3}
    states = {"states": ["Well", "Sick", "Dead"], "start": {"Well": 1}}
    return rated(**{"rates": rates, "years": years, **states, **sections})


def comorbid(**sections):
    """Everything that joint states can hold: an attribute, a risk factor and two conditions."""
    stroke = {"onset": 0.02, "ratio": "if(diabetes, 3, 1) * if(class == 'low', 2, 1)"}
    stroke |= {"fatality": 0.2, "mortality": 0.05, "recurrence": 0.1, "start": 0.05}
    stroke |= {"event_cost": "if(stroke, 500, 1000)", "disutility": 0.3}
    parts = {
        "time": {"cycles": 20, "start_age": 50},
        "attributes": {"class": {"levels": ["low", "high"], "share": {"low": 0.3, "high": "rest"}}},
        "risk_factors": {
            "bmi": {"groups": ["slim", "heavy"], "bounds": [20, 25, 40], "share": 0.5, "bins": 2}
        },
        "conditions": {
            "diabetes": {"onset": 0.03, "ratio": "2 ^ (bmi / 5)", "cost": 100, "disutility": 0.1},
            "stroke": stroke,
        },
        "outcomes": {"cost": {"discount": 0.03}, "qaly": {"state": {"*": "1 - disutility_max"}}},
    }
    return rated({"* -> Dead": "0.06 - modelled_mortality"}, **{**parts, **sections})


def simulate(model, people=60_000, **options):
    return jaxsim.run(model, engine="event", people=people, **options)


def assert_near(result, outcome, exact, *keys, table="outcomes", precision=0.02, **levels):
    """Within four standard errors, which are small enough for that to mean something."""
    actual = row(getattr(result, table), outcome, *keys, **levels)
    assert 0 < actual.se < precision * abs(exact)
    assert actual.value == pytest.approx(exact, abs=4 * actual.se)
