"""The published results of MOON and of the DARTH tutorials."""

import shutil

import numpy as np
import pandas as pd
import pytest

import jaxsim
from jaxsim import examples
from tests.manual.reader import follow
from tests.models import pick, row, value

EXTRA = ("extra_cost_OW", "extra_cost_OB1", "extra_cost_OB2")
# Bjørnelv et al. 2021, Tables 2 and 3.
EXTRA_COSTS = {
    ("female", "no"): (3534, 8439, 3679),
    ("male", "no"): (-2711, 2124, 4522),
    ("female", "yes"): (487, 843, 374),
    ("male", "yes"): (-274, 230, 448),
}
SCENARIOS = ("base", "no_OB2", "no_obesity", "NW_at_30", "OW_at_30", "OB1_at_30", "OB2_at_30")
LIFE_EXPECTANCY = {
    "female": (82.53, 83.10, 83.84, 83.31, 82.26, 80.44, 79.23),
    "male": (79.31, 79.69, 80.39, 80.31, 79.66, 77.60, 75.48),
}


def assert_as_in_paper(result, years, euros, share=None, sexes=("female", "male")):
    for sex in sexes:
        actual = [value(result, "life_expectancy", name, sex=sex) for name in SCENARIOS]
        assert actual == pytest.approx(LIFE_EXPECTANCY[sex], abs=years)
        for way in ("no", "yes"):
            actual = [value(result, name, "base", way, sex=sex) for name in EXTRA]
            assert actual == pytest.approx(EXTRA_COSTS[sex, way], abs=euros, rel=share)


@pytest.fixture(scope="module")
def r_package(shared):
    return jaxsim.load(shared / "models/moon").with_parameters({"as_published": 0})


def test_moon_gives_the_papers_tables(shared):
    assert_as_in_paper(jaxsim.run(shared / "models/moon"), years=0.01, euros=1)


def test_bundled_moon_comes_close_to_the_paper():
    assert_as_in_paper(jaxsim.run("moon"), years=0.06, euros=1, share=0.003)


def test_bundled_moon_on_the_authors_files_is_exact(shared, command):
    """Follows the manual. Of the cost files, only the women's is at hand."""

    def bring_the_files():
        for file in (shared / "data/moon_authors_files").glob("*.csv"):
            shutil.copyfile(file, f"norway/{file.name}")
        shutil.copy("norway/Cost_Female_2_100.csv", "norway/Cost_Male_2_100.csv")

    follow("examples.md", command, {"Lifetable": bring_the_files})
    assert_as_in_paper(jaxsim.run("norway"), years=0.01, euros=1, sexes=["female"])


def test_moon_gives_the_r_packages_trace_and_totals(shared, r_package):
    result = jaxsim.run(r_package, scenarios=[])
    expected = pd.read_csv(shared / "models/moon/expected_trace_r_package.csv")
    both = expected.merge(result.trace, on=["sex", "age", "state"], validate="1:1")
    assert len(both) == len(expected) == len(result.trace)
    np.testing.assert_allclose(both.people_y, both.people_x, rtol=1e-9)
    for sex, figures in {
        "female": (81.494375, 116820.154405, 16461.435283),
        "male": (78.280801, 97783.997085, 11329.467699),
    }.items():
        keys = (("life_years", "base", "no"), ("cost", "base", "no"), ("cost", "base", "yes"))
        assert [value(result, *key, sex=sex) for key in keys] == pytest.approx(figures, abs=1e-6)


def test_moon_gives_the_r_packages_uncertainty(r_package):
    with pytest.warns(jaxsim.ModelWarning, match=r"OB1 at age 1\d.*sex = female: the exits sum"):
        result = jaxsim.run(r_package, scenarios=[], draws=20_000)
    assert 3 <= len(result.dropped) <= 24  # about 6 in 10,000
    for sex, (sd, grade_1, grade_2) in {
        "female": (0.306, (7184, 10289), (2484, 5256)),
        "male": (0.269, (1811, 2604), (2928, 6840)),
    }.items():
        assert row(result.outcomes, "life_years", sex=sex).se == pytest.approx(sd, rel=0.05)
        for name, bounds, within in ((EXTRA[1], grade_1, 0.03), (EXTRA[2], grade_2, 0.05)):
            actual = row(result.outcomes, name, sex=sex)
            assert (actual.lower, actual.upper) == pytest.approx(bounds, rel=within)


def test_moon_on_the_microsimulation(shared):
    exact = jaxsim.run(shared / "models/moon").outcomes
    actual = jaxsim.run(shared / "models/moon", engine="micro", people=200_000).outcomes
    assert (np.abs(actual.value - exact.value) <= 4 * actual.se + 1e-9).all()


@pytest.mark.parametrize(
    ("name", "settings", "costs", "qalys", "digits"),
    [
        (
            "sick-sicker",
            {},
            (151580, 284805, 259100, 378875),
            (20.711, 21.499, 22.184, 23.137),
            (0, 3),
        ),
        (
            "sick-sicker-age",
            {},
            (116374, 218789, 202536, 296300),
            (18.879, 19.636, 20.199, 21.097),
            (0, 3),
        ),
        (
            "sick-sicker-age",
            {"by_time_sick": 1},
            (103112.077, 198058.145, 186262.234, 274408.034),
            (20.004847, 20.881844, 21.103579, 22.097690),
            (3, 6),
        ),
    ],
)
def test_darth_tutorials(request, name, settings, costs, qalys, digits):
    source = (
        name
        if name in examples.list_names()
        else request.getfixturevalue("shared") / "models" / name
    )
    result = jaxsim.run(jaxsim.load(source).with_parameters(settings))
    for outcome, published, places in zip(("cost", "qaly"), (costs, qalys), digits, strict=True):
        actual = pick(result.outcomes, outcome=outcome, discounted="yes")
        assert list(actual.scenario) == ["base", "A", "B", "AB"]
        assert tuple(actual.value.round(places)) == published
