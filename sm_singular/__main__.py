"""The README's first example: ``python -m sm_singular``."""

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf

from . import BlockDiagonal


def main() -> None:
    """Fit travellers' choices, whose errors sum to zero, and then add ten more travellers."""
    trips = sm.datasets.modechoice.load_pandas().data
    trips["mode"] = trips["mode"].map({1: "air", 2: "train", 3: "bus", 4: "car"})
    V = BlockDiagonal(np.eye(4) - 1 / 4, groups="individual")
    res = smf.glm_singular("choice ~ 0 + mode + mode:hinc", trips[:800], V=V).fit()
    res = res.add_obs(trips[800:])
    print(res.summary(slim=True))


if __name__ == "__main__":
    main()
