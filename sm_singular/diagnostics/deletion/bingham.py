"""Bingham's (1977) statistics for the deletion of one set of rows."""

from dataclasses import dataclass

import numpy as np

from ...aliases import Labelled, Selection
from ...core.hypotheses import estimable_part
from ...core.structure import Structure
from ...data.rows import require_rows
from ...display import Displayed, Overview
from ...errors import NotEstimableError
from ...inference.fit import Fit
from ...inference.hypotheses.comparisons import warn_if_fixed_scale
from ...inference.hypotheses.wald import f_tail
from ...inference.robust.cov_types import read_scale
from ...linalg.arrays import Flags, Floats, Ints
from ...linalg.triangles import ratio
from ...messages import listing
from ...sample.sample import Sample
from ..fitted_rows import FittedRows, columns_of, with_dummies
from .refit import Refit, warn_of_doubt


@dataclass(frozen=True, eq=False, repr=False)
class DeletionDiagnostics(Displayed):
    """What the deletion of some rows does to a fit.

    Attributes
    ----------
    rows : Index or ndarray
        The rows' labels, or their positions.
    params : Series or ndarray
        The solution of least norm without the rows.
    estimable : Series or ndarray of bool
        Which coefficients are estimable without them.
    predicted_resid : Series or ndarray
        y less its best linear unbiased prediction from the other rows, which uses
        their correlation. It is NaN where those cannot estimate the row's mean.
    ssr, scale : float
        The residual sum of squares and mean square without the rows. A known scale takes the
        place of this mean square and of the full fit's.
    tsquared : float
        Bingham's (2.33): the fall in `ssr` per degree of freedom, over the full fit's scale.
    fvalue, pvalue : float
        His (2.32), the same over `scale`. It is an F statistic for rows that were chosen
        before the data were seen.
    df_num, df_denom : float
        The residual degrees of freedom that go with the rows, and those that stay. Under a
        known scale `df_denom` is infinite, and ``df_num * fvalue`` is chi-squared.
    cooks_distance : float
        ``d' C4^- d / (scale * rank C4)`` for the change d in the coefficients, with the
        full fit's C4 and scale. It is infinite if d moves an exactly known function, and
        NaN if one of the coefficients is no longer estimable.
    cooks_distance_deleted : float
        The same with the deleted fit's C4, over whatever that fit can estimate.
    lowers_rank, releases_exact, changes_nothing : bool
        Whether rank X falls, whether an exactly known function gets a variance, and
        whether the other rows already hold all that these say.
    """

    rows: Labelled
    params: Labelled
    estimable: Labelled
    predicted_resid: Labelled
    ssr: float
    scale: float
    tsquared: float
    fvalue: float
    pvalue: float
    df_num: float
    df_denom: float
    cooks_distance: float
    cooks_distance_deleted: float
    lowers_rank: bool
    releases_exact: bool
    changes_nothing: bool

    def _overview(self) -> Overview:
        values = {f"F({self.df_num:g}, {self.df_denom:g})": self.fvalue, "p": self.pvalue}
        flags = {name: True for name in FLAGS if getattr(self, name)}
        values |= {"Cook's D": self.cooks_distance, **flags}
        return Overview(f"without {listing(self.rows)}", values)


FLAGS = ("lowers_rank", "releases_exact", "changes_nothing")


def standardized(size: float | Floats, divisor: float | Floats, unchanged: bool | Flags) -> Floats:
    """Divide a change by its standard. No change is zero even where there is no standard."""
    return np.where(unchanged & (size == 0), 0.0, ratio(size, divisor))


def cooks(
    squares: float | Floats, rank: int | Ints, df: float | np.ndarray, scale: float
) -> Floats:
    """Return Cook's distance, given the degrees of freedom `df` that the rows take along."""
    return standardized(squares, scale * np.maximum(rank, 1), df == 0)


def known_scale(fit: Fit, scale: float | None, call: str) -> float | None:
    """Check the `scale` of a call, and warn of its absence where the user has fixed one."""
    if scale is not None:
        return read_scale(scale)
    warn_if_fixed_scale(fit, call, f"To take it as known, call {call} with scale={fit.scale:g}")
    return None


def deletable(fit: Fit) -> Fit:
    """Return the fit with any absorbed columns written out, as a real deletion needs them."""
    return with_dummies(fit, "These deletions need", "Use drop_obs and its last_update")


def deletion_of(
    fit: Fit, rows: Selection, positions: Selection, params: Selection, scale: float | None
) -> DeletionDiagnostics:
    """Return the diagnostics for rows given as `drop_obs` takes them."""
    known = known_scale(fit, scale, "deletion_diagnostics")
    whole, p = deletable(fit), len(fit.params)
    sample, fitted = whole.sample, FittedRows.of(whole)
    ids = sample.find_rows(rows, positions)
    if len(ids) == 0:
        raise ValueError("The set of rows to delete is empty. Name at least one row.")
    at = sample.table.positions(ids)
    counted = np.isfinite(sample.table.variances()[at]).sum()
    require_rows(sample.reduced.nobs - counted, "deletion_diagnostics was given every row")
    functions = _functions(fit.sample, whole.solution.structure, params)
    refit = Refit(fitted, ids)
    if refit.doubtful:
        warn_of_doubt(sample.name_rows(at))
    labels = sample.row_index.only(ids).labels
    df, left = refit.df, refit.solution.df_resid
    full, scale = fitted.scale, refit.ssr / left if left else np.nan
    df_denom = float(left)
    if known is not None:
        full, scale, df_denom = known, known, np.inf
    mean_square = refit.ssr_change / df if df else np.nan
    fvalue = float(ratio(mean_square, scale))
    values, estimable = refit.params[:p], refit.solution.structure.estimable[:p]
    if whole is not fit:
        values = np.where(estimable, values, fit.params + values - whole.params[:p])
    return DeletionDiagnostics(
        at if labels is None else labels,
        fit.with_labels(values, "params"),
        fit.with_labels(estimable, "params"),
        fit.with_labels(refit.predicted(), labels),
        refit.ssr,
        scale,
        float(ratio(mean_square, full)),
        fvalue,
        float(f_tail(fvalue, df, df_denom)),
        float(df),
        df_denom,
        float(cooks(*refit.distance(functions), df, full)),
        float(cooks(*refit.distance_deleted(functions), df, full)),
        refit.lowers_rank,
        refit.releases_exact,
        df == 0 and not refit.lowers_rank,
    )


def _functions(sample: Sample, structure: Structure, params: Selection) -> Floats:
    """Return rows that span what is estimable of the chosen coefficients."""
    if params is None:
        return structure.design.row_basis()
    columns = columns_of(sample, params)
    functions = estimable_part(structure, np.eye(structure.reduced.p)[columns])
    if not functions.any():
        raise NotEstimableError(
            f"No combination of {listing(sample.names[j] for j in columns)} is estimable, so its "
            "change has no meaning. Add the coefficients that it is collinear with to params."
        )
    return functions
