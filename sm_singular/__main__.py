"""The README's example: ``python -m sm_singular``."""

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf

from . import BlockDiagonal


def main() -> None:
    """Fit Grunfeld's investment panel within firms, and then add the last firm."""
    data = sm.datasets.grunfeld.load_pandas().data
    columns = ["invest", "value", "capital"]
    data[columns] -= data.groupby("firm")[columns].transform("mean")
    V = BlockDiagonal(np.eye(20) - 1 / 20, groups="firm")
    res = smf.glm_singular("invest ~ 0 + value + capital", data[:200], V=V).fit()
    res = res.add_obs(data[200:])
    print(res.summary(slim=True))


if __name__ == "__main__":
    main()
