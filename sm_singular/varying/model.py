"""The model ``y_i = A_i x_i + B_i beta + e_i`` of Hu, Meinke, Chen and Ouyang."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..aliases import CovarianceLike, Data, Hypothesis, Selection, Values, Variable
from ..compat.base_model import BaseModel
from ..conversion import native
from ..data.doubtful.unintended_factors import warn_of_factors
from ..data.numbers import epsilon_of, is_pandas
from ..data.observations import column_names, default_names, read_arrays
from ..families.binding import Covariance
from ..formulas import capture_scope, gather, gather_more
from ..inference.options import FitOptions
from ..inference.robust.cov_types import Keywords
from ..linalg.arrays import Floats, Ints, State
from ..messages import keywords_of, refuse_keywords
from ..sample.formula_data import formula_sample, read_formula, released
from ..sample.row_groups import read_groups
from ..sample.sample import Sample, Settings
from . import reading
from .refusals import refusing_all_but
from .results import PartiallyVariantGLSResults, PartiallyVariantGLSResultsWrapper
from .steps import Steps, VaryingColumns

# The members of GLS that do not depend on the design being the whole of it.
_SUPPORTED = """
    endog exog endog_names exog_names k_constant nobs sigma V weights whiten wendog tol
    relation_tol on_inconsistent initialize rank df_model df_resid normalized_cov_params
"""
_INSTEAD = {
    "predict": "Use the results' predict.",
    "loglike": "Use results.llf.",
}


@refusing_all_but(_SUPPORTED.split(), _INSTEAD)
class PartiallyVariantGLS(BaseModel):
    """GLS with constant coefficients, and others that take a new value at each step.

    Step i has ``y_i = A_i x_i + B_i beta + e_i`` with ``Cov(e_i) = scale * V_i``, and the
    errors of different steps are uncorrelated. The fit is that of `SingularGLS` on the
    stacked design ``[B, diag(A_1, A_2, ...)]``, which is never formed. Householder reflections
    eliminate each step's own columns, by its exact rows first, and leave rows in beta alone. Under
    ``V = I``, merging one more step is the recursion of Hu, Meinke, Chen and Ouyang's Theorem 1.

    Parameters
    ----------
    endog : array_like
        The responses of all steps, in one column.
    exog : array_like
        B: the columns whose coefficients are constant. No constant is added.
    exog_varying : array_like
        A: the columns whose coefficients each step has to itself.
    groups : array_like
        The step of each row. Steps may differ in size, and their rows need not be adjacent.
    V : optional
        The covariance of the errors, in any form that `SingularGLS` takes. It may be
        singular, but must not correlate different steps.
    sigma, weights, missing, tol, relation_tol, on_inconsistent : optional
        As for `SingularGLS`.

    Raises
    ------
    InvalidCovarianceError
        If V ties different steps together.

    Examples
    --------
    Two groups with a level each, and one slope:

    >>> from sm_singular import PartiallyVariantGLS
    >>> y, x, groups = [1, 2, 4, 11, 13, 14], [0, 1, 2, 0, 1, 2], list("aaabbb")
    >>> res = PartiallyVariantGLS(y, x, [1] * 6, groups).fit()
    >>> res.params.round(3), res.varying_params.round(3).tolist()
    (array([1.5]), [[0.833], [11.167]])
    """

    def __init__(
        self,
        endog: Values,
        exog: Values,
        exog_varying: Values,
        groups: Variable,
        V: CovarianceLike = None,
        *,
        sigma: CovarianceLike = None,
        weights: Variable = None,
        missing: str = "none",
        tol: float | None = None,
        on_inconsistent: str = "auto",
        relation_tol: float | None = None,
        **unknown: object,
    ) -> None:
        refuse_keywords(unknown, keywords_of(PartiallyVariantGLS.__init__), "PartiallyVariantGLS")
        settings = Settings(missing, None, tol, on_inconsistent, relation_tol)
        covariance = Covariance.of(V, sigma, weights)
        data = read_arrays(endog, exog, missing)
        has_labels = is_pandas(exog_varying) and len(exog_varying) == data.rows.given
        if has_labels and data.rows.labels is None:
            data = data._replace(rows=replace(data.rows, labels=native(exog_varying.index)))
        varying = reading.read_varying(data.rows, exog_varying)
        labels = read_groups(data.rows, groups)
        own_names = column_names(exog_varying)
        data, varying, labels = reading.complete(data, varying, labels, own_names, missing)
        data.rows.require_some()
        names = column_names(exog) or default_names(data.exog)
        endog_name = (column_names(endog) or ["y"])[0]
        sample = Sample.of(data, covariance, settings, endog_name, names, None, epsilon_of(endog))
        taken = [name for name in names if name != "const"]
        level = groups if isinstance(groups, str) else None
        columns = VaryingColumns(own_names or default_names(varying, names, taken), None, level)
        self._set_steps(Steps.of(sample, columns, labels, varying))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data = None,
        varying: str = "1",
        groups: Variable = None,
        V: CovarianceLike = None,
        *,
        subset: Selection = None,
        sigma: CovarianceLike = None,
        weights: Variable = None,
        missing: str = "drop",
        tol: float | None = None,
        on_inconsistent: str = "auto",
        relation_tol: float | None = None,
        eval_env: object = None,
        **unknown: object,
    ) -> "PartiallyVariantGLS":
        """Make a model from a formula for each kind of coefficient.

        Parameters
        ----------
        formula : str
            The response, and the terms whose coefficients are constant.
        data : DataFrame or mapping, optional
            Names that it lacks are looked up in the caller's scope.
        varying : str
            The right-hand side of a formula, for the terms whose coefficients vary. Like
            any formula it has an intercept, unless it says ``0 +`` or ``- 1``. That
            intercept takes the place of the constant one, which it would absorb.
        groups : str or array_like
            The column, or the level of the index, that holds each row's step; or the steps.
        V, sigma, weights, subset, missing, tol, relation_tol, on_inconsistent, eval_env : optional
            As for `SingularGLS.from_formula`.

        Returns
        -------
        PartiallyVariantGLS
        """
        known = keywords_of(PartiallyVariantGLS.from_formula)
        refuse_keywords(unknown, known, "PartiallyVariantGLS.from_formula")
        settings = Settings(missing, None, tol, on_inconsistent, relation_tol)
        covariance = Covariance.of(V, sigma, weights)
        terms = _right_hand_side(varying)
        scope = capture_scope(eval_env, 1)
        frame = gather(formula, data, scope)
        for name, column in gather_more(terms, frame, None, scope).items():
            frame[name] = column.array
        design, kept = read_formula(formula, frame, scope, subset, missing)
        own, values, learnt = reading.learn_varying(terms, design, kept.rows, scope)
        labels = read_groups(kept.rows, groups)
        counted = kept.rows.positions
        kept, values, labels = reading.complete(kept, values, labels, own.column_names, missing)
        kept.rows.require_some()
        own, values = released(own, values, learnt, kept.rows)
        design, exog = released(design, kept.exog, counted, kept.rows)
        sample = formula_sample(design, kept._replace(exog=exog), covariance, settings)
        warn_of_factors(own, kept.rows.n, design)
        columns = VaryingColumns(own.column_names, own, groups if isinstance(groups, str) else None)
        return cls._of_steps(Steps.of(sample, columns, labels, values))

    def _set_steps(self, steps: Steps) -> None:
        self._adopt(steps.sample)
        self._steps = steps
        if steps.whole.design is not None:
            self.formula = steps.whole.design.formula

    @classmethod
    def _of_steps(cls, steps: Steps) -> "PartiallyVariantGLS":
        model = cls.__new__(cls)
        model._set_steps(steps)
        return model

    def fit(
        self,
        method: str = "ipm",
        *,
        U: Values = None,
        cov_type: str = "nonrobust",
        cov_kwds: Keywords | None = None,
        use_t: bool | None = None,
        **unknown: object,
    ) -> PartiallyVariantGLSResultsWrapper:
        """Fit the model.

        Parameters
        ----------
        method : {"ipm", "uls"}
            How the constant coefficients are solved for, once the others are eliminated.
        U : float or array_like, optional
            As for `SingularGLS.fit`, with a row for each constant coefficient.
        cov_type, cov_kwds : optional
            As for `SingularGLS.fit`. A robust covariance is that of the stacked design.
        use_t : bool, optional
            Whether inference uses the t and F distributions.

        Returns
        -------
        PartiallyVariantGLSResults

        Raises
        ------
        InconsistentModelError
            If y contradicts the exact relations; see `on_inconsistent`.
        """
        refuse_keywords(unknown, keywords_of(PartiallyVariantGLS.fit), "fit")
        options = FitOptions.of(self._sample, method, U, cov_type, cov_kwds, use_t)
        return PartiallyVariantGLSResults._of(self, options)._wrapped()

    def fit_constrained(
        self, constraints: Hypothesis, **fit_kw: Values
    ) -> PartiallyVariantGLSResultsWrapper:
        """Fit the model under exact restrictions on the constant coefficients.

        Parameters
        ----------
        constraints : str, array_like or tuple
            As for `SingularGLS.fit_constrained`. They last through the updates.
        **fit_kw
            The options of `fit`.

        Returns
        -------
        PartiallyVariantGLSResults
        """
        refuse_keywords(fit_kw, keywords_of(PartiallyVariantGLS.fit), "fit_constrained")
        options = FitOptions.of(self._sample, **fit_kw)
        options = options.with_constraints(constraints, self.exog_names)
        return PartiallyVariantGLSResults._of(self, options)._wrapped()

    @property
    def varying_names(self) -> list[Hashable]:
        """The names of the varying columns."""
        return list(self._steps.columns.names)

    @cached_property
    def exog_varying(self) -> Floats | None:
        """The varying columns."""
        return None if self.data._removed else self._sample.groups.members().columns

    @cached_property
    def groups(self) -> np.ndarray | None:
        """The step of each row."""
        if self.data._removed:
            return None
        return np.array(self._steps.labels_of(self._sample.groups.members()))

    @property
    def n_groups(self) -> int:
        """The number of steps."""
        return self._steps.count

    @cached_property
    def _order(self) -> Ints:
        """The steps sorted by label or, where labels do not compare, by their first rows."""
        index = self._steps.index
        try:
            return index.labels.argsort()
        except TypeError:
            # Not the index's order, which recalls dropped rows that a saved model has lost.
            return pd.unique(index.codes(self._sample.groups.members().groups))

    @property
    def group_labels(self) -> pd.Index:
        """The steps' labels, sorted: the rows of `varying_params`."""
        return self._steps.index.labels[self._order]

    def _get_init_kwds(self) -> dict[str, object]:
        # statsmodels refits with these and endog and exog alone, which then fails, as it must.
        return {k: v for k, v in super()._get_init_kwds().items() if k != "hasconst"}

    def __getstate__(self) -> State:
        return {**self._steps.to_state(), "shown": (self.endog_names, list(self.exog_names))}

    def __setstate__(self, state: State) -> None:
        self._set_steps(Steps.from_state(state))
        self.data.ynames, self.data.xnames = state["shown"]

    def __deepcopy__(self, memo: object = None) -> "PartiallyVariantGLS":
        # The steps are immutable, so a copy may share them.
        return self._of_steps(self._steps)

    __copy__ = __deepcopy__


def _right_hand_side(varying: object) -> str:
    terms = varying.strip().removeprefix("~") if isinstance(varying, str) else ""
    if not terms.strip() or ("~" in terms and terms.partition("~")[0].strip().isidentifier()):
        raise ValueError(
            f"varying is {varying!r}. Give the right-hand side of a formula, such as '1' for a "
            "level in each group, or '0 + a + b'."
        )
    return terms
