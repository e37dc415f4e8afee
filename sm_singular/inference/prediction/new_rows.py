"""Predictions of new rows, and their errors."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import PredictionResults

from ...aliases import Data, Labelled, Values, Variable
from ...covariance.dense.blockwise import Blockwise
from ...covariance.form import Form
from ...covariance.sparse.inverse import conditionals
from ...data.numbers import as_floats, is_pandas
from ...data.observations import as_design
from ...data.rows import Rows
from ...errors import UnknownLabelError, warn
from ...families.binding import Covariance, naming_faults
from ...families.fixed.precision import Precision
from ...formulas import as_frame
from ...linalg.arrays import Floats
from ...messages import listing
from ...sample.joint import all_variables, default_after, described_variables, joint_rows
from ...sample.new_covariance import extended, read_covariance, read_cross
from ...sample.sample import Sample
from ..fit import Fit
from ..hypotheses.wald import interval, require_level
from ..uncertainty import spread_of, variances_of
from .blup import condition
from .ties import Ties, described_ties, enlarged_ties, given_ties, own_ties
from .with_effects import Estimated


class Prediction(PredictionResults):
    """statsmodels' prediction results, where a new row's own variance may be unknown."""

    #: Each mean's degrees of freedom, where they are not those of the observations.
    _df_mean: Floats | None = None

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Floats:
        """Return an interval for each row.

        Parameters
        ----------
        obs : bool
            Whether it is for the observation, and not its mean.
        alpha : float
            One less the coverage.

        Returns
        -------
        ndarray
            Lower and upper ends.
        """
        if obs and (np.isnan(self.var_resid) & (self.var_pred > 0)).any():
            warn(
                "The model's V does not say what variance the new rows have, so their observation "
                "intervals are NaN. Pass V or weights to get_prediction."
            )
        return self._ends(obs, alpha)

    def _ends(self, obs: bool, alpha: float) -> Floats:
        require_level(alpha)
        shape = self.dist_args if obs or self._df_mean is None else (self._df_mean,)
        quantile = self.dist.ppf(1 - alpha / 2, *shape)
        return interval(self.predicted, self.se_obs if obs else self.se_mean, quantile)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions and both kinds of interval, with NaN for what is unknown.

        Parameters
        ----------
        alpha : float
            One less the coverage.

        Returns
        -------
        DataFrame
        """
        self.table = {"mean": self.predicted, "mean_se": self.se_mean}
        for kind in ("mean", "obs"):
            lower, upper = self._ends(kind == "obs", alpha).T
            self.table |= {f"{kind}_ci_lower": lower, f"{kind}_ci_upper": upper}
        return pd.DataFrame(self.table, index=self.row_labels)


def predict(fit: Fit, exog: Data, transform: bool, V_cross: Values, absorb: Variable) -> Labelled:
    """Return the means of some rows or, with `V_cross`, their best linear unbiased predictor."""
    design, rows, effects = _new_rows(fit, exog, transform, absorb)
    means = _means(fit, design, rows, effects)
    if V_cross is not None:
        ties = new_errors(fit.sample, rows, Covariance(), V_cross, exog is None)[1]
        if ties is not None:
            means += condition(fit, rows, ties).shift
    means = _on_all_rows(means, rows)
    return means if exog is None or rows.labels is None else pd.Series(means, rows.labels)


def get_prediction(
    fit: Fit,
    exog: Data,
    transform: bool,
    row_labels: Values,
    given: Covariance,
    V_cross: Values,
    absorb: Variable,
    residual: bool = True,
) -> Prediction:
    """Return the predictions with their errors, for rows whose covariance is `given`."""
    design, rows, effects = _new_rows(fit, exog, transform, absorb)
    if residual and isinstance(given.value, Precision):
        fit.sample.refuse_absorbed("Prediction under a Precision")
        found = None if exog is None else read_covariance(fit.sample, rows, given, V_cross)
        if found is not None and found.joint is not None:
            loadings, *found_parts = _by_precision(fit, design, rows, found.form)
            return as_prediction(fit, rows, found_parts, row_labels, design, loadings)
    errors = new_errors if residual else _less_residual
    variances, ties = errors(fit.sample, rows, given, V_cross, exog is None)
    means, loadings = _means(fit, design, rows, effects), design @ fit.solution.root
    if effects is not None:
        if fit.inflation is not None:
            warn(
                "Kenward and Roger's adjustment does not reach absorbed effects, so these "
                "predictions take V as known. Put the factors in the formula to have it."
            )
        if ties is not None:
            effects, variances = effects.given(fit, rows, ties)
        parts = effects.values, effects.variances(fit), fit.scaled(variances)
        return as_prediction(fit, rows, parts, row_labels)
    if ties is None:
        of_mean = variances_of(fit, design)
    else:
        shift, explained, variances = condition(fit, rows, ties)
        means += shift
        loadings -= explained
        of_mean = spread_of(fit, loadings)
        of_mean[np.isnan(means)] = np.nan
    parts = means, of_mean, fit.scaled(variances)
    return as_prediction(fit, rows, parts, row_labels, design, loadings)


def _by_precision(fit: Fit, design: Floats, rows: Rows, whole: Form) -> tuple[Floats, ...]:
    """Predict the last rows of `whole`. What the old rows say of their design comes off it."""
    table = fit.sample.table
    new = np.arange(whole.n) >= table.n
    others, found = conditionals(whole, new)
    data = np.block([[table.exog(), table.endog()[:, None]], [design, np.zeros((rows.n, 1))]])
    left, variances = data[new], others.diagonal()[new]
    for positions, conditional in found:
        at = positions[new[positions]] - table.n
        left[at] = conditional.left(data[positions])
        variances[at] = conditional.variances()
    means = _means(fit, left[:, :-1], rows) - left[:, -1]
    loadings = left[:, :-1] @ fit.solution.root
    return loadings, means, variances_of(fit, left[:, :-1]), fit.scaled(variances)


def as_prediction(
    fit: Fit,
    rows: Rows,
    parts: Iterable[Floats],
    labels: Values = None,
    design: Floats | None = None,
    loadings: Floats | None = None,
) -> Prediction:
    """Return the kept rows' means, their variances and the errors' variances as a prediction.

    With the rows' `design`, the means have Kenward and Roger's df if the fit has them. With the
    `loadings` of their errors on the root of C4, they have CR2's.
    """
    if labels is not None and len(labels) != rows.given:
        raise ValueError(f"row_labels has {len(labels)} labels for {rows.given} rows.")
    prediction = Prediction(
        *(_on_all_rows(values, rows) for values in parts),
        df=fit.df_inference,
        dist="t" if fit.use_t else "norm",
        row_labels=rows.labels if labels is None else labels,
    )
    if design is not None and fit.inflation is not None and fit.use_t:
        prediction._df_mean = _on_all_rows(np.full(len(design), fit.df_of(design)), rows)
    elif loadings is not None and fit.cluster_df is not None and fit.use_t:
        prediction._df_mean = _on_all_rows(fit.cluster_df_along(loadings), rows)
    return prediction


def _new_rows(
    fit: Fit, exog: Data, transform: bool, absorb: Variable
) -> tuple[Floats, Rows, Estimated | None]:
    """Return the design of the rows that have all their values, and the rows.

    Where factors are absorbed, the third item has the means with the effects of the rows' levels.
    """
    sample, factors = fit.sample, fit.sample.absorbs(absorb)
    if exog is None:
        if absorb is not None:
            raise TypeError("absorb gives the levels of new rows. Give their exog too.")
        design, rows = sample.table.exog(), sample.rows()
        effects = None if factors is None else Estimated.of(fit, sample.swept.design, design)
        return design, rows, effects
    design, rows = new_design(sample, exog, transform)
    whole = np.asarray(np.isfinite(design).all(axis=1))
    if factors is not None:
        levels = factors.read_new(rows, absorb)
        sample.warn_of_spellings(levels.tags())
        whole &= ~levels.absent
    if not whole.all():
        design, rows = design[whole], replace(rows, kept=np.flatnonzero(whole))
    if factors is None:
        return design, rows, None
    dummies, known = factors.dummies_of([column[whole] for column in levels.columns])
    effects = Estimated.of(fit, dummies.matrix, design)
    effects.values[~known] = np.nan
    return design, rows, effects


def new_design(sample: Sample, exog: Data, transform: bool) -> tuple[Floats, Rows]:
    """Return the design of all the new rows, and their labels."""
    frame = None
    if transform and sample.design is not None:
        exog = frame = new_frame(sample, exog)
        design = sample.design.encode(frame).exog
    else:
        exog = as_design(exog, sample.names, sample.labelled)
        design = as_floats(exog, "exog").reshape(len(exog), len(sample.names))
    return design, Rows(len(design), exog.index if is_pandas(exog) else None, frame)


def new_frame(sample: Sample, data: Data) -> pd.DataFrame:
    """Return new data for a formula. A Series is one row, unless it is named as a variable."""
    assert sample.design is not None
    if isinstance(data, pd.Series) and data.name not in sample.design.variables:
        data = pd.DataFrame([data.to_dict()], [0 if data.name is None else data.name])
    return as_frame(data)


def _means(fit: Fit, design: Floats, rows: Rows, effects: Estimated | None = None) -> Floats:
    if effects is None:
        means: Floats = design @ fit.solution.params
        if fit.rank_exog == len(fit.params):
            return means
        means[~fit.solution.structure.is_estimable(design)] = np.nan
        why = "the columns of X are collinear in the data, and not in the same way there"
    else:
        means = effects.values
        why = (
            "the model has not seen such a level, or its data do not tie these levels and "
            "regressors"
        )
    if np.isnan(means).any():
        where = rows.name(np.flatnonzero(np.isnan(means)))
        warn(f"The mean of {where} is not estimable, and is predicted as NaN: {why}.")
    return means


def new_errors(
    sample: Sample,
    rows: Rows,
    given: Covariance,
    V_cross: Values,
    in_sample: bool,
    is_whole: bool = True,
) -> tuple[Floats, Ties | None]:
    """Return the variances of some rows, and their ties if any is correlated with an old one."""
    sample = sample if in_sample else extended(sample, rows, given)
    model = sample.family
    if model is not None and model.correlates and V_cross is None and not in_sample and rows.n:
        if given.value is None:
            _require_variables(model.column_names(), rows)
        if (new := described_variables(sample, rows, given)) is not None:
            sample.warn_of_spellings(new.tags())
            default_after(sample, rows, given)  # for its warning of misread times
            joint = joint_rows(sample, new, rows)
            ties = described_ties(sample, joint, is_whole)
            return ties.variances, ties if len(joint.ids) else None
    if given.value is not None and not in_sample:
        found = read_covariance(sample, rows, given, V_cross)
        if found.joint is not None and given.family is None:
            ties = enlarged_ties(sample.table, found.form)
            return ties.variances, ties
        own, cross = found[:2]
    else:
        cross = None if V_cross is None else read_cross(sample, rows, V_cross)
        if given.value is not None:
            own = given.bind(rows)
        else:
            variances = sample.table.true_variances() if in_sample else _by_rule(sample, rows)
            own = Blockwise.of_variances(variances)
    if given.value is not None:
        _checked(own, given.name, rows)
    tied = cross is not None and len(cross[0]) > 0
    return own.diagonal(), given_ties(sample.table, own, cross) if cross and tied else None


def _less_residual(
    sample: Sample, rows: Rows, given: Covariance, V_cross: Values, in_sample: bool
) -> tuple[Floats, Ties | None]:
    """Do as `new_errors`, for the errors less their residual."""
    model, own, rule = sample.family, given.family, sample.default_V
    if V_cross is not None or (
        given.value is not None and not (model and own and own.agrees_with(model))
    ):
        raise TypeError(
            "residual=False needs the model's own V for the new rows, which says what their "
            "residual is. Leave out V, weights and V_cross, or leave that residual out of V."
        )
    if rule is None or model is None or (signal := model.without_residual()) is None:
        return np.zeros(rows.n), None
    if in_sample:
        ties = own_ties(sample.table, signal.covariance(all_variables(sample, "Such predictions")))
        return ties.variances, ties
    given = given if own is None else replace(given, value=own.without_residual())
    sample = replace(sample, default_V=replace(rule, value=signal))
    return new_errors(sample, rows, given, None, in_sample, is_whole=False)


def _require_variables(names: list[str], rows: Rows) -> None:
    if absent := [name for name in names if rows.find(name) is None]:
        raise UnknownLabelError(
            f"The new rows lack {listing(absent)}, by which V says how they are correlated with "
            "the old ones. Add that, or pass V (such as 1) to predict rows that are not."
        )


def _by_rule(sample: Sample, rows: Rows) -> Floats:
    """Return the variances that the model's V gives to new rows; NaN where it is silent."""
    rule, variances = sample.default_V, np.full(rows.n, np.nan)
    if rule is None:
        return variances
    if rule.family is not None:
        return rule.family.variances_of(rows)
    told = np.ones(rows.n, bool)
    if isinstance(rule.value, str):
        if rows.find(rule.value) is None:
            return variances
        told = rows.column(rule.value, rule.name).notna().to_numpy()[rows.indexer]
        rows = replace(rows, kept=rows.positions[told])
    variances[told] = _checked(rule.bind(rows), rule.name, rows).diagonal()
    return variances


def _checked(form: Form, name: str, rows: Rows) -> Form:
    with naming_faults(name, rows.name):
        form.check()
    return form


def _on_all_rows(values: Floats, rows: Rows) -> Floats:
    if rows.kept is None:
        return values
    whole = np.full(rows.given, np.nan)
    whole[rows.kept] = values
    return whole
