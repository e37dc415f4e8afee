"""Whether one fit's V is a special case of another's, for any two families.

The smaller family is taken at values that are nothing special, and the larger is fitted to that
matrix by least squares. Both are seen through their products with a few vectors, on some rows.
"""

import warnings
from collections.abc import Callable

import numpy as np
from scipy import optimize

from ..covariance.form import Form
from ..families.space import Scale
from ..inference.fit import Fit
from ..linalg.arrays import Flags, Floats, generic_weights
from ..tolerances import OTHER_COVARIANCE, SAME_COVARIANCE
from .search import Search

# Whole components of the smaller V up to the first number of rows, and the second at random.
_ROWS = (450, 150)

# The vectors by which V is multiplied, and the starts that are tried.
_PROBES, _STARTS = 4, 4

# With more parameters than this, only the starts themselves are tried.
_MANY = 250


def is_special_case(full: Fit, restricted: Fit) -> bool | None:
    """Say whether the family of `full` holds the V of `restricted`; None if that is unknown."""
    if full.maximum is None:
        return False
    if full.sample.stored is None or restricted.sample.stored is None:
        return None
    rng = np.random.default_rng(0)
    inner = _typical(restricted)
    kept = _some_rows(inner, rng)
    inner, search = inner.take(kept), _search_of(full)
    arranged = search.family.arrange(search.problem.variables.take(kept))
    variances = inner.diagonal()[:, None]
    weights = np.where(variances > 0, variances, np.inf) ** -0.5
    probes = rng.standard_normal((inner.n, _PROBES)) * weights
    target = (inner.multiply(probes) * weights).ravel()
    is_fixed = full.scale_is_known and search.space.scale is not Scale.IN_V

    def misfit(form: Form) -> Floats:
        image = (form.multiply(probes) * weights).ravel()
        scale = full.scale / restricted.scale if is_fixed else image @ target / (image @ image)
        return (image * scale - target) / np.linalg.norm(target)

    # The provisional values are often the special case itself, though it lie at a limit.
    if np.linalg.norm(misfit(search.family.form(arranged))) < SAME_COVARIANCE:
        return True

    def misfit_at(point: Floats) -> Floats:
        form = _form_at(point, search, arranged)
        return np.ones(len(target)) if form is None else misfit(form)

    return _can_vanish(misfit_at, search)


def _form_at(point: Floats, search: Search, arranged: object) -> Form | None:
    """Return V at a point, unless the user's code has none there."""
    if search.faults is not None and search.faults.at(point) is not None:
        return None
    return search.space.at(point, 1.0).form(arranged)


def _search_of(fit: Fit) -> Search:
    with warnings.catch_warnings():
        # The fit has given them already.
        warnings.simplefilter("ignore")
        return Search(fit.sample, fit.options)


def _typical(fit: Fit) -> Form:
    """Return V away from the estimate, which may lie in a smaller family, as a variance of 0."""
    if fit.maximum is None or fit.rank_V < fit.nobs:
        return fit.sample.table.form()
    search = _search_of(fit)
    # The last starts have the most correlation, and no two parameters may be alike.
    point = np.minimum(search.space.starts.max(axis=0), 0.3) + generic_weights(len(search.low)) / 5
    point = np.clip(point, search.low, search.high)
    for share in 1.0, 0.5, 0.1:
        nearer = share * point + (1 - share) * search.space.starts[0]
        form = _form_at(nearer, search, search.arranged)
        # The valid values need not fill the bounds.
        if form is not None and search.problem.whitening(form) is not None:
            return form
    return fit.sample.table.form()


def _some_rows(form: Form, rng: np.random.Generator) -> Flags:
    components = form.components()
    turns = rng.permutation(components.max() + 1)[components]
    kept = np.zeros(form.n, bool)
    kept[np.argsort(turns, kind="stable")[: _ROWS[0]]] = True
    kept[rng.permutation(form.n)[: _ROWS[1]]] = True
    return kept


def _can_vanish(misfit: Callable[[Floats], Floats], search: Search) -> bool | None:
    """Say whether the misfit is zero at some point of the search's space."""
    moving, starts = search.low < search.high, list(search.space.starts)
    if search.start is not None and np.isfinite(search.start).all():
        starts.append(search.start)
    starts = [np.clip(start, search.low, search.high) for start in starts]
    starts.sort(key=lambda start: np.linalg.norm(misfit(start)))
    least = float(np.linalg.norm(misfit(starts[0])))
    if least < SAME_COVARIANCE or not moving.any():
        return least < SAME_COVARIANCE
    if len(moving) > _MANY:
        return None

    def of_moving(values: Floats) -> Floats:
        point = starts[0].copy()
        point[moving] = values
        return misfit(point)

    settled, bounds = True, (search.low[moving], search.high[moving])
    for start in starts[:_STARTS]:
        found = optimize.least_squares(
            of_moving, start[moving], bounds=bounds, ftol=1e-4, gtol=1e-14, max_nfev=100
        )
        least, settled = min(least, float(np.linalg.norm(found.fun))), settled and found.success
        if least < SAME_COVARIANCE:
            return True
    return False if settled and least > OTHER_COVARIANCE else None
