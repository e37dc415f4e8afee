"""Whether two fits have the same y and V, and one is a special case of the other."""

import numpy as np

from ...absorb.dummies import is_nested
from ...core.reduced import Reduced, constraints, merge
from ...core.solution import solve
from ...core.structure import design_echelon
from ...linalg.arrays import Floats
from ...messages import listing
from ...tolerances import ASYMMETRY, FUNCTION_NOISE, PRINTED_MISFIT, RESPONSE_NOISE
from ..fit import Fit


def require_nested(full: Fit, restricted: Fit, same_V: bool = True) -> None:
    """Refuse unless every mean that `restricted` allows is one that `full` allows."""
    if full.nobs != restricted.nobs:
        raise ValueError(
            f"The fits have different rows: {restricted.nobs:,.0f} and {full.nobs:,.0f}. Fit both "
            "to the same rows; missing values may have removed more from one."
        )
    both = _joint_by_name if None in (full.sample.stored, restricted.sample.stored) else _joint
    joint, p = both(full, restricted, same_V), len(full.params)
    # The restricted coefficients are `point` plus any combination of the columns of `free`.
    point: Floats = np.zeros(len(restricted.params))
    free: Floats = np.eye(len(point))
    if restricted.options.constraints is not None:
        imposed = solve(constraints(*restricted.options.constraints))
        point, free = imposed.params, imposed.structure.design.null
    coding = np.zeros((joint.p + 1, p + free.shape[1] + 1))
    coding[:p, :p], coding[p:-1, p:] = np.eye(p), np.column_stack([free, point])
    joint = joint.recode(coding)
    if full.options.constraints is not None:
        matrix, values = full.options.constraints
        rows = np.column_stack([matrix, np.zeros((len(matrix), free.shape[1])), values])
        joint = merge([joint, constraints(rows, np.zeros(len(rows)))])
    if design_echelon(joint, np.arange(joint.p)).rank > full.solution.structure.design.rank:
        larger = restricted.df_resid < full.df_resid
        raise ValueError(
            "The restricted model is not nested in the full one: it allows means that the full "
            f"one does not. {'Swap the two' if larger else 'Compare them by aic or bic'}."
        )


def _joint(full: Fit, restricted: Fit, same_V: bool) -> Reduced:
    """Check y and V, and reduce both designs side by side, less the full one's absorbed effects."""
    table, other = full.sample.table, restricted.sample.table
    if table.n != other.n:
        raise ValueError(
            f"The fits have different rows: {other.n:,} and {table.n:,}, counting those of weight "
            "zero. Fit both to the same rows."
        )
    endog = table.endog()
    _require_same(full, "responses", endog, other.endog(), RESPONSE_NOISE * np.abs(endog))
    if same_V and table is not other:
        variances, others = table.variances(), other.variances()
        if not np.allclose(variances, others, rtol=ASYMMETRY, atol=0):
            # Those of a Precision only stand in for V's diagonal, which is costly.
            variances, others = table.true_variances(), other.true_variances()
        _require_same(full, "V", variances, others, ASYMMETRY * variances)
        scale = np.where((variances > 0) & (variances < np.inf), variances, 1.0) ** -0.5
        # One product with a vector that has a part in every direction shows any difference.
        probe = (np.random.default_rng(0).standard_normal(table.n) * scale)[:, None]
        ours, theirs = (each.form().multiply(probe)[:, 0] * scale for each in (table, other))
        _require_same(full, "V", ours, theirs, ASYMMETRY * (1.0 + np.abs(ours)))
    if same_V and full.rank_V != restricted.rank_V:
        raise ValueError(
            f"The fits give V different ranks, {restricted.rank_V} and {full.rank_V}. Fit both "
            "with the same tol."
        )
    sample, absorbed = full.sample, restricted.sample.factors
    own = [] if sample.factors is None else sample.factors.dummies.codes
    for levels in () if absorbed is None else absorbed.dummies.codes:
        if not any(is_nested(finer, levels) for finer in own):
            raise ValueError(
                "The restricted model absorbs a factor that the full one does not, so they cannot "
                "be compared. Absorb that factor, or a finer one, in the full model too."
            )
    return sample.changed(table.with_columns(other.exog()), sample.row_index).reduced


def _require_same(full: Fit, what: str, ours: Floats, theirs: Floats, noise: Floats) -> None:
    with np.errstate(invalid="ignore"):
        wrong = (ours != theirs) & ~(np.abs(ours - theirs) < noise)
    if wrong.any() and what == "V" and full.estimate is not None:
        raise ValueError(
            "The fits have different V, since it was estimated, and their sums of squares cannot "
            "be compared. Test the coefficients by f_test, or use compare_lr_test, with reml=False "
            "if the designs differ."
        )
    if wrong.any():
        raise ValueError(
            f"The fits have different {what}, at {full.sample.name_rows(np.flatnonzero(wrong))}. "
            "Fit both to the same y and V, with the rows in the same order."
        )


def _joint_by_name(full: Fit, restricted: Fit, same_V: bool) -> Reduced:
    """Stand in for `_joint` without the rows: the restricted columns must be the full model's."""
    names, reduced = full.sample.names, full.sample.reduced
    if absent := [name for name in restricted.sample.names if name not in names]:
        raise ValueError(
            "Without the rows, nesting can only be checked by the columns' names, and the full "
            f"model lacks {listing(absent)}. State the restriction to f_test."
        )
    at = np.array([names.index(name) for name in restricted.sample.names], np.intp)
    parts = [reduced.select(at)]
    if restricted.options.constraints is not None:
        parts.append(constraints(*restricted.options.constraints))
    same = full.rank_V == restricted.rank_V and same_ssr(restricted, solve(merge(parts)).ssr)
    moments = reduced.moments, restricted.sample.reduced.moments
    if not (same if same_V else np.allclose(*moments, rtol=ASYMMETRY, atol=0.0)):
        raise ValueError(
            "The fits have different data or a different V: the full model's columns of the same "
            "names do not give the restricted fit. Fit both to the same y and V."
        )
    return reduced.select(np.concatenate([np.arange(reduced.p), at]))


def require_one_support(first: Fit, second: Fit) -> None:
    """Refuse unless both likelihoods are densities of the same y, on the same space."""
    fits = first, second
    ours, theirs = (fit.sample.reduced.moments for fit in fits)
    if ours.n != theirs.n:
        raise ValueError(
            f"They have different rows, {ours.n:,} and {theirs.n:,}. Fit both to the same rows; "
            "missing values may have removed more from one."
        )
    if any(fit.sample.stored is None for fit in fits):
        same = np.allclose(
            [ours.mean, ours.std], [theirs.mean, theirs.std], 0, ASYMMETRY * ours.std
        )
    else:
        y, other = (_fitted_response(fit) for fit in fits)
        # Printed data are moved a little, and differently by each V.
        moved = PRINTED_MISFIT * ours.std * any(fit.solution.misfit for fit in fits)
        same = bool((np.abs(y - other) <= RESPONSE_NOISE * np.abs(y) + moved).all())
    if not same:
        raise ValueError(
            "They have different responses. Fit both to the same y, untransformed or transformed "
            "alike, with the rows in the same order and no exact relation contradicted."
        )
    if first.rank_V != second.rank_V or (first.rank_V < ours.n and _leaves_range(*fits)):
        raise ValueError(
            f"Their V, of ranks {first.rank_V:,} and {second.rank_V:,}, have different exact "
            "relations or free directions, so their densities lie on different spaces. Give both "
            "the same ones, or compare their predictions."
        )


def _fitted_response(fit: Fit) -> Floats:
    """Return y in the rows that have weight, once moved on to the exact relations."""
    table = fit.sample.table
    moved = fit.sample.within.correction(fit.params) if fit.solution.misfit else 0.0
    return (table.endog() - moved)[table.variances() < np.inf]


def _leaves_range(first: Fit, second: Fit) -> bool:
    """Say whether a draw of the first fit's errors is impossible under the second's V."""
    table, other = first.sample.table, second.sample.table
    own, theirs = table.variances() < np.inf, other.variances() < np.inf
    white = np.random.default_rng(0).standard_normal((len(table.noisy()), 1))
    errors = np.zeros((other.n, 1))
    errors[theirs] = table.colour(white)[own]
    lost = (errors - other.colour(other.transform(errors)))[theirs, 0]
    sizes = np.abs(errors[theirs, 0]) + table.variances()[own] ** 0.5
    return bool((np.abs(lost) > PRINTED_MISFIT * sizes).any())


def same_ssr(fit: Fit, ssr: float) -> bool:
    """Say whether `ssr` is the fit's, but for rounding."""
    allowed = FUNCTION_NOISE * fit.uncentered_tss**0.5 + ASYMMETRY * fit.ssr**0.5
    return bool(abs(fit.ssr**0.5 - ssr**0.5) <= allowed)
