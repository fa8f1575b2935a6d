"""Whether the fitted probabilities give back the moves that were seen."""

import numpy as np

from calibration.estimators.panel.pairs import Panel
from jaxsim.toolkit import Floats

_FEWEST_PAIRS = 3  # by which a count must be missed
_RELATIVE = 0.1  # by which a share must be missed, of itself or of its complement
_CHANCE = 4.0  # standard errors, which the many comparisons seldom exceed


def warn_of_misfit(panel: Panel, p: Floats, min_people: int, *, is_fitted: bool) -> list[str]:
    """`p` is for one step. If it `is_fitted` to these pairs, chance does not excuse its totals."""
    weight = panel.pairs["weight"].to_numpy()
    arrays = (panel.compute_sums(weight), panel.compute_sums(weight**2), panel.compute_sums())
    expected = arrays[0].sum(axis=-1, keepdims=True) * p
    everyone, all_ages = np.arange(len(panel.strata)), np.arange(len(panel.ages))
    groups = [("", everyone, all_ages, 1.0 if is_fitted else _CHANCE)]
    for stratum in range(len(everyone)):
        for ages in filter(len, np.array_split(all_ages, 3)):
            where = f" at ages {panel.ages[ages[0]]} to {panel.ages[ages[-1]]}"
            groups.append(
                (where + panel.strata.index_rows(stratum), everyone[[stratum]], ages, _CHANCE)
            )
    for where, strata, ages, errors in groups:
        counts, squares, pairs, fitted = (
            array[np.ix_(strata, ages)].sum(axis=(0, 1)) for array in (*arrays, expected)
        )
        total = np.maximum(counts.sum(axis=1, keepdims=True), 1e-300)
        observed, predicted = counts / total, fitted / total
        size = np.maximum(total**2 / np.maximum(squares.sum(axis=1, keepdims=True), 1e-300), 1)
        variance = np.maximum(observed * (1 - observed), predicted * (1 - predicted))
        miss = np.abs(predicted - observed)
        is_far = (miss > _RELATIVE * np.minimum(observed, 1 - observed)) & (pairs >= min_people)
        is_far &= (miss * size >= _FEWEST_PAIRS) & (miss**2 * size > errors**2 * variance)
        np.fill_diagonal(is_far, False)
        if is_far.any():
            state, to = np.unravel_index((miss * is_far).argmax(), miss.shape)
            return [
                f"the fitted model is far from the pairs{where}: in {panel.step:.4g} years it "
                f"takes {predicted[state, to]:.1%} from {panel.states[state]} to "
                f"{panel.states[to]}, where {observed[state, to]:.1%} of "
                f"{pairs[state].sum():,.0f} were seen to go. Compare --method empirical"
            ]
    return []
