import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

from calibration import convert_cycle
from jaxsim import ModelError


def table(matrix, **keys):
    cells = [(*"ABCD"[s] + "ABCD"[t], p) for (s, t), p in np.ndenumerate(matrix) if p]
    return pd.DataFrame(
        [(*keys.values(), *cell) for cell in cells], columns=[*keys, "state", "to", "p"]
    )


def matrix_of(frame):
    states = sorted({*frame.state, *frame.to})
    wide = frame.pivot(index="state", columns="to", values="p")
    return wide.reindex(index=states, columns=states).fillna(0).to_numpy()


def convert(matrix, old, new, **options):
    return convert_cycle(table(matrix), from_years=old, cycle_years=new, **options)


@pytest.mark.parametrize(("old", "new"), [(2, 1), (1, 1 / 12), (2, 3), (1, 5)])
@pytest.mark.parametrize("seed", range(3))
def test_a_continuous_process_converts_exactly(old, new, seed):
    rates = np.random.default_rng(seed).uniform(0, 0.2, (4, 4)) * (1 - np.eye(4))
    rates -= np.diag(rates.sum(axis=1))
    actual = convert(expm(rates * old), old, new)
    np.testing.assert_allclose(matrix_of(actual.transitions), expm(rates * new), atol=1e-10)
    assert not actual.notes


def test_a_matrix_without_a_full_set_of_eigenvectors():
    rates = np.array([[-0.3, 0.3, 0], [0, -0.3, 0.3], [0, 0, 0]])
    actual = matrix_of(convert(expm(rates), 1, 0.5).transitions)
    np.testing.assert_allclose(actual, expm(rates / 2), atol=1e-10)


def test_a_negative_eigenvalue_has_a_cube_root_but_no_square_root():
    switching = np.array([[0.2, 0.8], [0.8, 0.2]])
    root = matrix_of(convert(switching, 3, 1).transitions)
    np.testing.assert_allclose(root @ root @ root, switching)
    with pytest.raises(ModelError, match=r"no valid root exists.*not real"):
        convert(switching, 2, 1)


def test_no_valid_root_is_said_and_the_nearest_is_offered():
    """Whoever can reach B and leave it in half a year can reach C within the year."""
    stepwise = np.array([[0.8, 0.2, 0], [0, 0.7, 0.3], [0, 0, 1]])
    with pytest.raises(ModelError, match=r"gives A -> C a probability of -0.0.*--nearest"):
        convert(stepwise, 1, 0.5)
    actual = convert(stepwise, 1, 0.5, nearest=True)
    root = matrix_of(actual.transitions)
    assert root.min() == 0
    np.testing.assert_allclose(root.sum(axis=1), 1)
    assert f"at most {np.abs(root @ root - stepwise).max():.2g}" in actual.notes[0]


def test_ages_are_chained_and_whoever_does_not_move_stays():
    moves = pd.DataFrame({"sex": "F", "age": [20, 21], "state": "A", "to": "B", "p": [0.1, 0.5]})
    result = convert_cycle(moves.iloc[:, ::-1], from_years=1, cycle_years=2)
    actual = result.transitions
    assert result.notes == ("no row starts in B, so nobody leaves",)
    with pytest.raises(ModelError, match="column 'years': '5' is not the 1"):
        convert_cycle(moves.assign(years=5), from_years=1, cycle_years=2)
    assert actual.query("state == 'A' and to == 'A'").p.tolist() == pytest.approx([0.45, 0.25])


def test_a_long_cycle_passes_from_one_band_of_ages_to_the_next():
    moves = pd.DataFrame({"age": ["20-24", "25+"], "state": "A", "to": "B", "p": [0.1, 0.2]})
    actual = convert_cycle(moves.assign(years=1), cycle_years=10).transitions
    assert actual.query("to == 'A'").p.tolist() == pytest.approx([0.9**5 * 0.8**5, 0.8**10])


def test_a_state_that_has_no_row_at_one_age_is_refused_as_in_a_model():
    moves = pd.DataFrame({"age": [20, 20, 21], "state": list("ABA"), "to": list("BAB"), "p": 0.1})
    with pytest.raises(ModelError, match=r"row 3.*no row with these keys starts in B"):
        convert_cycle(moves, from_years=1, cycle_years=2)


@pytest.mark.parametrize(
    ("matrix", "new", "message"),
    [
        ([[0.5, 0.2], [0, 1]], 2, "do not sum to 1"),
        ([[-0.5, 1.5], [0, 1]], 2, "is not a probability"),
        ([[0.5, 0.5], [0, 1]], 1e-9, "not in a simple ratio"),
        ([[0.5, 0.5], [0, 1]], 0, "expected a number above 0"),
    ],
)
def test_bad_input_is_refused(matrix, new, message):
    with pytest.raises(ModelError, match=message):
        convert(np.array(matrix), 1, new)
