"""Each feature, and each pair of features, on each engine and command."""

import random
import traceback

import pytest

import cohort_xlsx
import jaxsim
from tests.manual.reader import PAGES
from tests.matrix.cells import CELLS, UNCOMPILED, Cells
from tests.matrix.models import build_model, list_pairs, list_singles
from tests.matrix.refusals import REFUSALS, list_refusals, needs_patients
from tests.workbook.editing import assert_outcomes

pytestmark = pytest.mark.filterwarnings("ignore::jaxsim.ModelWarning")

SAMPLE = random.Random(1).sample(list_pairs(), 40)
COMPILED = list_singles()[::2]


def list_cases():
    """A compiled cell takes seconds, so `make test` and `make test-all` run only some of them."""
    for features in [*list_singles(), *list_pairs()]:
        is_single, is_sampled = len(features) == 1, features in SAMPLE
        quick = [] if is_single or is_sampled else [pytest.mark.slow]
        compiled = [pytest.mark.slow] * (features not in COMPILED or needs_patients(features))
        compiled += [pytest.mark.exhaustive] * (not is_single and not is_sampled)
        is_simulated = bool(list_refusals(features, ("run", "cohort")))
        cheap = [cell for cell in UNCOMPILED if not is_simulated or "cohort" in cell]
        name = "+".join(features)
        yield pytest.param(features, cheap, id=name, marks=quick)
        rest = [cell for cell in CELLS if cell not in cheap]
        yield pytest.param(features, rest, id=f"{name}-compiled", marks=compiled)


@pytest.mark.parametrize(("features", "chosen"), list(list_cases()))
def test_each_cell_agrees_or_is_refused_as_listed(features, chosen, tmp_path, quick_compiling):
    cells, failures = Cells(build_model(features), tmp_path), []
    for cell in chosen:
        allowed = list_refusals(features, cell)
        try:
            getattr(cells, cell[0])(*cell[1:])
            failures += [f"{cell} runs now. Take it off the list of refusals"] * bool(allowed)
        except jaxsim.ModelError as error:
            if not any(words in str(error) for words in allowed):
                failures.append(f"{cell} is refused: {error}")
        except Exception:
            failures.append(f"{cell}: {traceback.format_exc(limit=-2)}")
    if failures:
        pytest.fail("\n".join(failures), pytrace=False)


@pytest.mark.slow
@pytest.mark.parametrize("features", list_singles(), ids="+".join)
def test_each_feature_has_a_whole_report(features, tmp_path):
    model = Cells(build_model(features), tmp_path).model
    for engine in ("cohort", "event"):
        if not list_refusals(features, ("run", engine)):
            result = jaxsim.run(model, engine=engine, people=None if engine == "cohort" else 500)
            assert "could not be made" not in result._repr_html_()
            result.save(tmp_path / engine)
            assert "could not be made" not in (tmp_path / engine / "report.html").read_text("utf-8")


def test_each_feature_recalculates_in_a_spreadsheet(recalculate, tmp_path):
    models = {
        name: Cells(build_model([name]), tmp_path / name).model
        for [name] in list_singles()
        if not list_refusals([name], ("run", "cohort")) + list_refusals([name], ("excel",))
    }
    paths = {name: cohort_xlsx.write(m, tmp_path / f"{name}.xlsx") for name, m in models.items()}
    for name, book in recalculate(paths).items():
        assert_outcomes(book.path, jaxsim.run(models[name]))


@pytest.mark.parametrize("words", sorted({refusal.words for refusal in REFUSALS}))
def test_the_manual_lists_each_refusal(words):
    assert words in PAGES["engines.md"].read_text("utf-8")
