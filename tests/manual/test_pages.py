"""The pages that need no tests of their own, and what holds for every page."""

import math
import re
from pathlib import Path

import pandas as pd
import pytest

import jaxsim
from tests.manual.reader import PAGES, ROOT, blocks, follow
from tests.models import pick, value


def test_the_tutorial(command):
    _, printed = follow("tutorial.md", command)
    assert not any(errors for _, errors in printed.values())
    assert "recovery_rate" in Path("results/prevention/parameters.csv").read_text()
    assert Path("prevention.xlsx").exists()


def test_the_model_file(command):
    follow("model-format.md", command)
    assert value(jaxsim.run("severity.toml"), "qaly") == pytest.approx(
        10 * (0.8 * 0.75 + 0.2 * 0.4)
    )
    stopped = pick(jaxsim.run("stopping.toml").trace, cycle=1, state="Stopped")
    assert stopped.people.item() == pytest.approx(math.exp(-0.1))


def test_populations(command):
    def bring_a_survey():
        rows = [(age, bmi, 1000, 0) for age in (20, 50, 70) for bmi in (22, 24, 28, 35)]
        records = pd.DataFrame(rows, columns=["age", "bmi", "sampling_weight", "pregnant"])
        records.loc[len(records)] = 30, 35, 0, 1
        records.to_csv("population/survey.csv", index=False)

    follow("populations.md", command, {"survey.csv": bring_a_survey})
    treated = pick(pd.read_csv("results/population/totals.csv"), outcome="treated_surgery")
    assert treated.value.max() == pytest.approx(12 * 10_000)
    start = pick(jaxsim.run("population", scenarios=[]).trace, cycle=0)
    assert start.groupby("state").people.sum().to_dict() == pytest.approx(
        {"Normal": 9000, "Obese": 3000, "Dead": 0}
    )


def test_results(command):
    names, _ = follow("results.md", command)
    assert float(names["slopes"]["hr_B"]) < 0
    assert Path("results/cheaper/differences.csv").exists()


@pytest.mark.parametrize("page", PAGES)
def test_every_example_is_followed_by_some_test(page):
    assert not re.search(r"^    +jaxsim ", re.sub(r"(?ms)^```.*?^```", "", text_of(page)), re.M)
    if page != "README.md" and any(language != "text" for language, _, _ in blocks(page)):
        tests = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/*/test_*.py"))
        assert re.search(rf'follow\(\s*"{page}"', tests)


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
        target = PAGES[page].parent / (file or page)
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-")) for heading in headings
            ]


def text_of(page):
    return PAGES[page].read_text("utf-8")
