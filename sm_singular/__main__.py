"""The README's example: ``python -m sm_singular``."""

import statsmodels.api as sm
import statsmodels.formula.api as smf

from . import ARMA


def main() -> None:
    """Fit Grunfeld's panel with firm effects and AR(1) errors, and then add its last year."""
    data = sm.datasets.grunfeld.load_pandas().data
    past, latest = data[data.year < 1954], data[data.year == 1954]
    V = ARMA(1, time="year", groups="firm")
    res = smf.glm_singular("invest ~ value + capital", past, V=V, absorb="firm").fit()
    res = res.add_obs(latest)
    print(res.summary(slim=True))


if __name__ == "__main__":
    main()
