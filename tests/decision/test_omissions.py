"""Nothing that goes wrong in a report costs the results."""

import json

import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager

import jaxsim
from jaxsim.report import assembly, canvas, decision_plots, fonts, tables
from jaxsim.report.page import Page, Plot, ReportSection
from tests.decision.options import options
from tests.models import simple

UNUSUAL = "\U00016e40"  # a letter of Medefaidrin


def fail(*_):
    raise ZeroDivisionError("division by zero")


def test_a_model_in_which_everyone_is_dead_gives_zeros_and_one_warning(tmp_path):
    model = simple(start={"Dead": 1}, scenarios={"s": {"transitions": {"Alive -> Dead": 0.2}}})
    with pytest.warns(jaxsim.ModelWarning, match="everyone is dead from the start in base, s"):
        jaxsim.check(model)
    with pytest.warns(jaxsim.ModelWarning, match="everyone is dead from the start"):
        result = jaxsim.run(model)
    assert (result.outcomes.value == 0).all()
    assert tmp_path / "report.html" in result.save(tmp_path)


@pytest.mark.parametrize(
    ("module", "function", "named"),
    [
        (decision_plots, "plot_plane", "figure 'plane'"),
        (tables, "tabulate_prices", "section 'Impact'"),
    ],
)
def test_a_part_that_cannot_be_made_is_named(module, function, named, monkeypatch, tmp_path):
    monkeypatch.setattr(module, function, fail)
    result = jaxsim.run(options(base=(0, 0), a=(1, 1)))
    with pytest.warns(jaxsim.ModelWarning, match=f"{named} could not be made"):
        files = {path.name for path in result.save(tmp_path)}
    assert {"comparison.csv", "states.png", "report.html"} <= files
    assert files == {"run.json", *json.loads((tmp_path / "run.json").read_text())["files"]}
    html = (tmp_path / "report.html").read_text("utf-8")
    assert "could not be made" in html and "Net benefit per person" in html


def test_the_tables_are_written_without_any_report(monkeypatch, tmp_path):
    monkeypatch.setattr(assembly, "build_page", fail)
    with pytest.warns(jaxsim.ModelWarning, match="the report could not be made"):
        assert tmp_path / "outcomes.csv" in jaxsim.run(simple()).save(tmp_path)


def plot(name, title):
    with canvas.open_panels([title], "x", "y") as (figure, _):
        return Plot(name, figure, "")


def page(*plots):
    return Page("", "", [ReportSection("Figures", plots)])


def test_a_figure_that_fails_as_it_is_drawn_is_left_out():
    broken = plot("broken", "")
    broken.figure.axes[0].xaxis.set_major_formatter(fail)
    with pytest.warns(jaxsim.ModelWarning, match="figure 'broken' could not be made"):
        writers = page(broken, plot("sound", "")).list_writers()
    assert set(writers) == {"report.html", "sound.svg", "sound.png"}


@pytest.fixture
def installed(monkeypatch):
    """The paths of the system's fonts, which are none until a test adds one."""
    paths, manager = [], font_manager.fontManager
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: paths)
    monkeypatch.setattr(manager, "ttflist", [f for f in manager.ttflist if "mpl-data" in f.fname])
    caches = fonts._list_installed_fonts, fonts._choose_fonts
    for cache in caches:
        cache.cache_clear()
    yield paths
    for cache in caches:
        cache.cache_clear()


def test_letters_that_no_font_has_give_one_warning(installed):
    with pytest.warns(jaxsim.ModelWarning, match=f"no installed font .* {UNUSUAL}") as seen:
        page(plot("a", UNUSUAL), plot("b", f"é {UNUSUAL}")).list_writers()
    assert len(seen) == 1


def test_an_installed_font_supplies_the_letters(installed, tmp_path):
    boxed = plot("a", UNUSUAL).png
    font = FontBuilder(1000)
    font.setupGlyphOrder(names := [".notdef", "letter"])
    font.setupCharacterMap({ord(UNUSUAL): "letter"})
    font.setupGlyf({name: TTGlyphPen(None).glyph() for name in names})  # blank, unlike a box
    font.setupHorizontalMetrics(dict.fromkeys(names, (600, 0)))
    font.setupHorizontalHeader()
    font.setupNameTable({"familyName": "Blank", "styleName": "Regular"})
    font.setupOS2()
    font.setupPost()
    font.save(path := tmp_path / "blank.ttf")
    installed.append(str(path))
    fonts._list_installed_fonts.cache_clear()
    fonts._choose_fonts.cache_clear()
    supplied = plot("a", UNUSUAL)
    page(supplied).list_writers()
    assert supplied.png == plot("a", " ").png != boxed
