"""The paper's repair of a share that may not rise with age, such as that of never smokers.

The logarithm of the share is regressed on age. Fitted values stand in for observed ones where
that is needed to keep the share from rising, and the other states keep their proportions.
"""

import numpy as np

from jaxsim import ModelError
from jaxsim.toolkit import Floats, Mask


def repair_shares(
    shares: Floats, level: Mask, ages: Floats, in_line: Mask, risks: Floats
) -> tuple[Floats, float]:
    """New shares [age group, state], and the slope of the line that is fitted to `in_line`.

    Where the slope is above 0 no falling line fits, and a level one is used.
    """
    observed = shares[:, level].sum(axis=1)
    usable = in_line & (observed > 0)
    if not _find_rises(shares, level, risks).any():
        return shares, 0.0
    if usable.sum() < 2:
        raise ModelError("its line needs two age groups with someone in that state")
    x, y = ages[usable], np.log(observed[usable])
    slope = float(np.polyfit(x, y, 1)[0])
    line = np.minimum(np.exp(y.mean() + min(slope, 0) * (ages - x.mean())), 1)
    new, distance = shares.copy(), np.abs(observed - line)
    replaceable = np.ones(len(ages), bool)
    while len(
        rises := np.flatnonzero(
            _find_rises(new, level, risks) & (replaceable[:-1] | replaceable[1:])
        )
    ):
        # Of two shares in conflict, the one that lies farther from the line gives way.
        age = max((a for a in (rises[0], rises[0] + 1) if replaceable[a]), key=distance.__getitem__)
        for chosen, share in ((level, line[age]), (~level, 1 - line[age])):
            mix = (
                shares[age, chosen] if shares[age, chosen].any() else shares[:, chosen].sum(axis=0)
            )
            new[age, chosen] = share * mix / mix.sum()
        replaceable[age] = False
    return new, slope


def find_survivors(shares: Floats, risks: Floats) -> Floats:
    """The paper's equation 10: the shares among those who reach the next age group."""
    alive = shares * (1 - risks)
    return alive / alive.sum(axis=-1, keepdims=True)


def _find_rises(shares: Floats, level: Mask, risks: Floats) -> Mask:
    most = find_survivors(shares[:-1], risks)[:, level].sum(axis=1)
    return shares[1:, level].sum(axis=1) > most + 1e-13
