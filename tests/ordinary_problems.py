"""Seeded studies of ordinary size for every estimated form, with slips and changes of unit.

Each is drawn from its own form, then left unbalanced, unsorted and printed to three decimals.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tsa.arima_process import arma_acf

from sm_singular import (
    ARMA,
    Components,
    Exchangeable,
    Grouped,
    Spatial,
    Unstructured,
    Variances,
    glm_singular,
)

FORMULA = "y ~ x + arm"
SITE = ["east", "north"]


def same(column):
    return 1.0 * np.equal.outer(column.to_numpy(), column.to_numpy())


def distances(data, columns):
    points = data[columns].to_numpy(float)
    return np.linalg.norm(points[:, None] - points, axis=2)


def serial(data, ar=(), ma=(), grouped=True):
    lags = distances(data, ["t"]).astype(int)
    acf = arma_acf([1, *(-a for a in ar)], [1, *ma], lags.max() + 1)
    return acf[lags] * (same(data.g) if grouped else 1)


def random_terms(data, degree):
    powers = np.vander((data.t - data.t.mean()) / data.t.std(), degree + 1)
    return same(data.g) * (powers @ powers.T) + np.eye(len(data))


def by_lab(data):
    return 1.0 + pd.factorize(data.lab, sort=True)[0]


def tree(data):
    """Return a kinship of the species, which differs from one study to another."""
    names = np.unique(data.species)
    places = data.groupby("species")[["trait"]].first()
    return pd.DataFrame(np.exp(-distances(places, ["trait"]) / 0.3), names, names)


def kinship(data):
    return tree(data).loc[data.species, data.species].to_numpy()


class Form(NamedTuple):
    """A description, the V from which data are drawn, and what a slip may repeat besides rows."""

    make: object
    truth: object
    repeats: tuple = ()
    one_group: bool = False


FORMS = {
    "AR(1), one series": Form(
        lambda d: ARMA(1, time="t"), lambda d, r: serial(d, [r]), ("t",), one_group=True
    ),
    "AR(1)": Form(lambda d: ARMA(1, time="t", groups="g"), lambda d, r: serial(d, [r]), ("t",)),
    "negative AR(1)": Form(
        lambda d: ARMA(1, time="t", groups="g"), lambda d, r: serial(d, [-r]), ("t",)
    ),
    "AR(1), irregular times": Form(
        lambda d: ARMA(1, time="u", groups="g"),
        lambda d, r: r ** distances(d, ["u"]) * same(d.g),
        ("u",),
    ),
    "AR(2)": Form(
        lambda d: ARMA(2, time="t", groups="g"), lambda d, r: serial(d, [r, -0.3]), ("t",)
    ),
    "ARMA(1, 1)": Form(
        lambda d: ARMA(1, 1, time="t"), lambda d, r: serial(d, [r], [0.4]), ("t",), one_group=True
    ),
    "Exchangeable": Form(
        lambda d: Exchangeable("g"), lambda d, r: r * same(d.g) + np.eye(len(d)) * (1 - r)
    ),
    "Unstructured": Form(
        lambda d: Unstructured("t", "g"), lambda d, r: serial(d, [r]) + random_terms(d, 0), ("t",)
    ),
    "Spatial": Form(
        lambda d: Spatial(SITE),
        lambda d, r: np.exp(-distances(d, SITE) / (r / 3)),
        tuple(SITE),
        one_group=True,
    ),
    "Spatial, nugget": Form(
        lambda d: Spatial(SITE, nugget=None),
        lambda d, r: np.exp(-distances(d, SITE) / (r / 2)) + 0.3 * np.eye(len(d)),
        tuple(SITE),
        one_group=True,
    ),
    "Variances by level": Form(lambda d: Variances("lab"), lambda d, r: np.diag(by_lab(d))),
    "Variances by power": Form(
        lambda d: Variances(power_of="w"), lambda d, r: np.diag(d.w ** (2 * r))
    ),
    "Variances * AR(1)": Form(
        lambda d: Variances("lab") * ARMA(1, time="t", groups="g"),
        lambda d, r: serial(d, [r]) * np.outer(by_lab(d), by_lab(d)) ** 0.5,
        ("t",),
    ),
    "random intercepts": Form(lambda d: Grouped("g"), lambda d, r: random_terms(d, 0), ("t",)),
    "random slopes": Form(lambda d: Grouped("g", "1 + t"), lambda d, r: random_terms(d, 1), ("t",)),
    "random quadratics": Form(
        lambda d: Grouped("g", "1 + t + I(t ** 2)"), lambda d, r: random_terms(d, 2), ("t",)
    ),
    "crossed effects": Form(
        lambda d: Components(Grouped("g"), Grouped("lab")),
        lambda d, r: random_terms(d, 0) + r * same(d.lab),
    ),
    "meta-analysis": Form(
        lambda d: Components(known="v"), lambda d, r: np.diag(d.v + r), one_group=True
    ),
    "kinship": Form(
        lambda d: Grouped("species", V=tree(d)),
        lambda d, r: kinship(d) + r / 2 * np.eye(len(d)),
        ("species", "trait"),
        one_group=True,
    ),
    "kinship alone": Form(
        lambda d: Components(Grouped("species", V=tree(d)), residual=False),
        lambda d, r: kinship(d),
        ("species", "trait"),
        one_group=True,
    ),
}


def study(name, seed):
    """Return the data of a form: 40 to 100 rows in one group, or 20 to 40 groups of up to 7."""
    rng, form = np.random.default_rng(seed), FORMS[name]
    groups, size = rng.integers(20, 41), rng.integers(5, 8)
    if form.one_group:
        groups, size = 1, rng.integers(44, 110)
    g, t = np.divmod(np.arange(groups * size), size)
    data = pd.DataFrame({"g": g, "t": t}).sample(frac=0.92, random_state=rng)
    n = len(data)
    data = data.assign(
        x=rng.normal(size=n).round(3),
        arm=rng.integers(0, 2, n) if form.one_group else data.g % 2,
        u=(data.t + rng.uniform(0, 0.8, n)).round(3),
        east=rng.uniform(size=n),
        north=rng.uniform(size=n),
        lab=rng.choice(list("abcd"), n),
        w=rng.uniform(1, 5, n).round(2),
        v=rng.uniform(0.05, 1, n).round(3),
        species=[f"s{i}" for i in range(n)],
        trait=rng.permutation(n) / n,
    )
    root = np.linalg.cholesky(form.truth(data, rng.uniform(0.3, 0.8)))
    return data.assign(y=(1 + data.x + 0.5 * data.arm + root @ rng.normal(size=n)).round(3))


def attempt(name, data):
    """Return the results or None, and whether there was a warning or a refusal."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            res = glm_singular(FORMULA, data, V=FORMS[name].make(data)).fit()
        except ValueError:
            return None, True
    return res, bool(caught)


def with_slip(name, data, seed):
    """Enter a row twice, or give it the time or the site of another row of its group."""
    rng, columns = np.random.default_rng([seed, 1]), list(FORMS[name].repeats)
    if not columns or rng.random() < 0.35:
        return pd.concat([data, data.sample(1, random_state=rng)], ignore_index=True)
    shared = data[data.duplicated("g", keep=False)]
    group = shared[shared.g == rng.choice(shared.g)]
    wrong, other = group.sample(2, random_state=rng).index
    data = data.copy()
    for column in columns:
        data.loc[wrong, column] = data.loc[other, column]
    return data


def slip_outcome(name, seed):
    """Return whether the clean fit was warned of, and what became of the fit with a slip."""
    data = study(name, seed)
    clean, doubted = attempt(name, data)
    slipped, told = attempt(name, with_slip(name, data, seed))
    if told or clean is None:
        return doubted, "refused" if slipped is None else "warned"
    near = (abs(slipped.params - clean.params) <= clean.bse).all()
    # Where a range is ill determined, so is the intercept's standard error, with or without a slip.
    alike = (slipped.bse / clean.bse)[1:].between(0.5, 2).all()
    return doubted, "within a standard error" if near and alike else "silently wrong"


#: Origins and units of time: years, months of a year, Excel's dates, Unix time.
CLOCKS = [(1990, 1), (1950, 5), (0, 2), (2003, 1 / 12), (45_000, 7), (1_700_000_000, 86_400)]


def restated(data, seed):
    """Return the same study in other units, order and labels, and what multiplies each slope."""
    rng = np.random.default_rng([seed, 2])
    origin, step = CLOCKS[seed % len(CLOCKS)]
    of_y, of_x, of_sites, of_w = 10.0 ** rng.uniform(-4, 4, 4)

    def renamed(column):
        levels = column.unique()
        return column.map(dict(zip(levels, map(str, rng.permutation(len(levels))), strict=True)))

    other = data.assign(
        y=(data.y + 500) * of_y,
        v=data.v * of_y**2,
        x=(data.x - 2000) * of_x,
        t=origin + step * data.t,
        u=origin + step * data.u,
        east=(data.east + 3e3) * of_sites,
        north=(data.north - 5e4) * of_sites,
        w=data.w * of_w,
        **{name: renamed(data[name]) for name in ("g", "lab", "species")},
    )
    return other.sample(frac=1, random_state=rng), of_y * np.array([1 / of_x, 1])


def invariance_outcome(name, seed):
    """Return the largest change in a slope, in standard errors, or in its error or df."""
    data = study(name, seed)
    other, factors = restated(data, seed)
    (first, doubted), (second, told) = attempt(name, data), attempt(name, other)
    if doubted or told:
        return "same" if doubted == told else "warned of one"
    moved = (second.params[1:] / factors - first.params[1:]) / first.bse[1:]
    errors = second.bse[1:] / factors / first.bse[1:] - 1
    df = second.df_coef[1:] / first.df_coef[1:] - 1
    return "same" if np.abs([moved, errors, df / 10]).max() < 1e-3 else "silently different"
