import base64
import json
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxsim
from jaxsim.report import assembly, sources
from jaxsim.report.page import Page, ReportSection, ReportTable
from jaxsim.result import open_result
from tests.decision.options import normal, options
from tests.models import illness, pick, simple

MARKUP = "<script>alert(1)</script> & $x^$"


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [link for name, link in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def report(folder):
    return Parsed((Path(folder) / "report.html").read_text("utf-8"))


@pytest.fixture(scope="module")
def drawn(tmp_path_factory):
    """A result with markup in every kind of name, and its folder."""
    points = {"base": (0, 0), MARKUP: (80, "e"), "_b": (300, 2), "=1+1": (500, 1)}
    model = options({"e": normal(1, 0.3) | {"source": MARKUP}}, **points)
    model |= {"name": MARKUP, "states": [MARKUP, "Dead"], "start": {MARKUP: 1}}
    model |= {"transitions": {"* -> Dead": 0.1}, "strata": {"place": ["<b>", "Łódź"]}}
    result, folder = jaxsim.run(model, draws=300), tmp_path_factory.mktemp("drawn")
    result.save(folder)
    return result, folder


def test_the_report_needs_nothing_else_and_each_figure_is_saved_twice(drawn):
    result, folder = drawn
    figures = result.figures()
    assert {"states", "prevalence", "plane", "acceptability", "evpi", "evppi"} <= set(figures)
    addresses = [address for address in report(folder).addresses if not address.startswith("#")]
    embedded = [
        base64.b64decode(address.removeprefix("data:image/svg+xml;base64,"))
        for address in addresses
    ]
    assert embedded == [(folder / f"{name}.svg").read_bytes() for name in figures]
    for name, figure in figures.items():
        assert isinstance(figure, Figure)
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_markup_in_names_stays_text(drawn):
    result, folder = drawn
    for page in (report(folder), Parsed(result._repr_html_())):
        assert not page.tags & {"script", "b"}
        assert f"At 100 per QALY, {MARKUP} is the best choice" in page.text
    labels = set(ElementTree.parse(folder / "plane.svg").getroot().itertext())
    assert {MARKUP, "_b"} <= labels
    assert (folder / "cost_draws.csv").read_text("utf-8").splitlines()[0].endswith(",'=1+1")


def test_validation_lists_only_what_was_checked(drawn):
    html = (drawn[1] / "report.html").read_text("utf-8")
    items = dict(re.findall(r"<td>([A-E]\d) [^<]*</td><td>([^<]*)</td>", html))
    assert len(items) == 13
    left = {item for item, text in items.items() if text == "For the author to complete."}
    assert left == {"A1", "A2", "B2", "C1", "D1", "D2", "D3", "D4"}
    assert "Of 300 draws, 0 were invalid" in items["C2"]
    assert "cohort engine" not in items["E1"] and "draws are too few" in items["E1"]
    assert "TOO LARGE" not in html


def test_chromium_shows_every_figure_and_prints_the_report(drawn, tmp_path):
    if not (browser := shutil.which("chromium")):
        pytest.skip("needs Debian's chromium")
    shutil.copy(drawn[1] / "report.html", tmp_path)
    (tmp_path / "viewer.html").write_text(
        """<iframe src="report.html" width="720" onload="
            const page = this.contentDocument, root = page.documentElement;
            document.body.textContent = JSON.stringify({
                title: page.title,
                widths: [...page.images].map(image => image.naturalWidth),
                overflow: root.scrollWidth - root.clientWidth,
            })"></iframe>"""
    )

    def chromium(page, *flags):
        flags += ("--headless", "--no-sandbox", "--disable-background-networking")
        command = [
            browser,
            *flags,
            f"--user-data-dir={tmp_path}/profile",
            (tmp_path / page).as_uri(),
        ]
        return subprocess.run(
            command, capture_output=True, text=True, timeout=180, check=True
        ).stdout

    seen = json.loads(
        Parsed(chromium("viewer.html", "--dump-dom", "--allow-file-access-from-files")).text
    )
    assert seen["title"] == MARKUP and seen["overflow"] == 0
    assert len(seen["widths"]) == len(list(drawn[1].glob("*.svg"))) and min(seen["widths"]) > 500
    chromium("report.html", f"--print-to-pdf={tmp_path}/report.pdf")
    assert 3 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "report.pdf").read_bytes())) <= 15


def band(panel, number, age):
    corners = panel.collections[number].get_paths()[0].vertices
    heights = corners[corners[:, 0] == age, 1]
    return [heights.min(), heights.max()]


def test_moon_s_figures_of_prevalence_and_cost_by_age(shared):
    model = jaxsim.load(shared / "models" / "moon").with_parameters({"as_published": 0})
    with pytest.warns(jaxsim.ModelWarning, match="1 of 400 draws are invalid"):
        result = jaxsim.run(model, draws=400, scenarios=["base"])
    figures = result.figures()
    women, men = figures["prevalence"].axes
    assert (women.get_title(), men.get_title()) == ("female", "male")
    # The paper: at 50 to 59, 41% of women and 54% of men are overweight, and 31% and 29% obese.
    for panel, published in ((women, [0.41, 0.31]), (men, [0.54, 0.29])):
        _, _, over, first, second = (line.get_ydata()[48:58].mean() for line in panel.lines)
        assert [over, first + second] == pytest.approx(published, abs=0.01)
    actual = pick(result.trace, sex="female", state="OW", age=55).iloc[0]
    assert actual.lower < actual.upper and band(women, 2, 55) == [actual.lower, actual.upper]
    [costs] = [panel for panel in figures["outcomes"].axes if panel.get_title() == "extra_cost_OB1"]
    lifetime = pick(result.outcomes, outcome="extra_cost_OB1", discounted="no").value
    assert [line.get_ydata().sum() for line in costs.lines] == pytest.approx(list(lifetime[:2]))
    lower, upper = band(costs, 0, 70)
    assert 0 < lower < costs.lines[0].get_ydata()[68] < upper


def test_the_cohort_engine_stands_beside_a_simulated_population(tmp_path):
    model = illness(strata={"sex": ["f", "m"]}, time={"cycles": 4, "start_year": 2020})
    model["population"] = {
        "ages": [20, 24],
        "size": "if(sex == 'f', 9, 0)",
        "entrants": "9 * (sex == 'f')",
    }
    model["outcomes"] = {"cost": {"state": {"Sick": 1}}, "qaly": {"state": {"Well": 1, "Sick": 0}}}
    model["scenarios"] = {"s": {"transitions": {"Well -> Sick": 0.1}}}
    result = jaxsim.run(model, engine="micro", people=20_000)
    line, dots = result.figures()["engines"].axes[0].lines[:2]
    exact = pick(jaxsim.run(model).population, scenario="base", sex="f", ages="all", state="Well")
    assert list(line.get_ydata()) == pytest.approx(list(exact.prevalence))
    assert 0 < np.abs(dots.get_ydata() - line.get_ydata()).max() < 0.02
    assert pick(result.comparison, sex="m").status.isna().all()  # nobody is there
    result.save(tmp_path)
    assert "which chance can explain" in report(tmp_path).text


def test_a_bare_model_of_many_states_has_a_report_that_says_what_it_leaves_out(tmp_path):
    states = [f"S{n}" for n in range(12)]
    model = simple(states=states, dead=[], start={"S0": 1}, transitions={"* -> *": 0.01})
    jaxsim.run(model).save(tmp_path)
    text = report(tmp_path).text
    assert "Shown are 8 of 12 states" in text and "Cost-effectiveness" not in text


def test_a_long_table_is_cut_and_says_so():
    page = Page("T", "", [ReportSection("S", [ReportTable(pd.DataFrame({"x": np.arange(500.0)}))])])
    assert "the first 200 of 500 rows" in page.render_html()


def test_no_report_skips_it_and_takes_an_old_one_away(command):
    code, out, _ = command("run", "sick-sicker", "--out", "out")
    assert code == 0 and "72,988" in out
    assert "72,988 for B over base" in report("out").text
    command("run", "sick-sicker", "--out", "out", "--no-report")
    assert {path.suffix for path in Path("out").iterdir()} == {".csv", ".json"}
    columns = list(pd.read_csv("out/comparison.csv").columns)
    assert columns[:5] == ["scenario", "cost", "effect", "icer", "status"]


def test_a_difference_that_is_only_rounding_is_not_shown_as_one(tmp_path):
    model = illness(
        population={"size": 1e6}, outcomes={"x": {"start": 1}, "y": {"state": {"*": 1}}}
    )
    result = jaxsim.run(model | {"scenarios": {"s": {"transitions": {"* -> Dead": 0.05 - 1e-15}}}})
    assert 0 < abs(result.life_years.value[0]) < 1e-12
    text = Parsed(assembly.build_page(open_result(result)).render_html()).text
    assert "No scenario changes how long people live" in text and "+0.0" not in text
    assert "Not shown, for having one-off values: x." in text


def test_the_report_quotes_conditions():
    model = simple(rates={"Alive -> Dead": 0.1}, conditions={"c": {"onset": 0.05}})
    del model["transitions"]
    rows = sources.quote_structure(open_result(jaxsim.run(model))).frame.to_numpy().tolist()
    assert ["conditions", "c", "onset = 0.05"] in rows


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--vary", "c_B=5,6"], "write it as c_B=LOW:HIGH"),
        (["--vary", "c_B", "--vary", "c_B=1:2"], "given twice"),
        (["--two-way", "c_B"], "write it as INPUT,INPUT"),
        (["--vary", "c_X"], "unknown input 'c_X'"),
    ],
)
def test_a_bad_sensitivity_command_writes_nothing(command, arguments, message):
    code, _, error = command("sensitivity", "sick-sicker", *arguments)
    assert code == 2 and message in error
    assert not list(Path().iterdir())


def test_a_tornado_of_costs_alone_shows_the_difference():
    model = simple(
        parameters={"treated": 0, "care": 5000, "price": 100},
        outcomes={"cost": {"start": "care + treated * price"}},
        scenarios={"drug": {"parameters": {"treated": 1}}},
    )
    result = jaxsim.sensitivity(model, vary=["care", "price"], elasticities=False)
    sentence = "price matters most: it moves the difference in cost of drug from base between 80"
    assert f"{sentence} and 120, from 100" in result._repr_html_()
    [panel] = result.figures()["tornado"].axes
    assert panel.get_xlabel() == "The difference in cost of drug from base"
