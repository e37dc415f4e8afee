"""The model: ``y = X beta + e`` with ``Cov(e) = scale * V``, for any V and any X."""

from functools import cached_property
from typing import Any

from .aliases import CovarianceLike, Data, Hypothesis, Selection, Values, Variable
from .chunked.partitions import Partitions, is_dask_frame
from .chunked.streaming import stream
from .compat.base_model import BaseModel
from .data.numbers import epsilon_of
from .data.observations import column_names, default_names, read_arrays
from .estimation.em.feasible import RTOL, feasible_fit
from .estimation.fitting import fit_sample
from .estimation.search import MAXITER
from .families.binding import Covariance
from .formulas import capture_scope, gather
from .inference.fit import Fit
from .inference.options import FitOptions
from .inference.robust.cov_types import Keywords
from .messages import keywords_of, refuse_keywords
from .regression_results import SingularGLSResults, SingularGLSResultsWrapper
from .sample.absorbed_levels import RowLevels
from .sample.formula_data import formula_sample, read_formula
from .sample.sample import Sample, Settings
from .saving.persistence import model_state, restore_model


class SingularGLS(BaseModel):
    """Generalized least squares for a covariance and a design of any rank.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The design, with a row for each response. No constant is added.
    V : optional
        The covariance of the errors, up to a factor: None or a number, for a multiple
        of the identity; a vector of variances, where 0 makes a row exact and infinity
        leaves it out; a dense or sparse matrix; a `Precision`; a `BlockDiagonal`; or a description
        by columns, such as `Exchangeable`, `Spatial` or `Variances`. It describes the
        rows as given, and is matched by label where both have labels.
    sigma : optional
        Another name for `V`.
    weights : optional
        The reciprocals of the variances.
    absorb : optional
        Factors whose fixed effects belong to the model, but get no coefficients: a label for each
        row, a column of such labels for each factor, or the names of levels of the index. An
        inner list, as in ``["state", ["region", "year"]]``, is one factor of their combinations.
        The results are those of the model with all their dummies; see `absorbed_effects`.
    missing : {"none", "drop", "raise"}
        "drop" leaves out rows with NaN; the others refuse them.
    hasconst : bool, optional
        Whether the design holds a constant. By default that is detected.
    tol : float, optional
        The size up to which an eigenvalue of V, scaled to a unit diagonal, counts as zero.
    on_inconsistent : {"auto", "raise", "project"}
        What to do with a y outside the column space of ``[X V]``. "project" moves it there
        with a warning, "raise" refuses it, and "auto" projects a misfit of up to 1% of y's
        standard deviation and refuses a larger one.
    relation_tol : float, optional
        The strength below which an exact relation counts as rounding in X, and is left out.
        A strength is the sine of an angle between the column spaces of X and V. By default it
        is judged from the data's digits, with a `RankWarning` in doubt. A number ends that
        warning, and 0 trusts X to its last digits.

    Examples
    --------
    A line through a first point that is known exactly:

    >>> from sm_singular import SingularGLS
    >>> X = [[1, 0], [1, 1], [1, 2], [1, 3], [1, 4]]
    >>> res = SingularGLS([1, 3, 2, 5, 4], X, V=[0, 1, 1, 1, 1]).fit()
    >>> res.params.round(3), res.bse.round(3)
    (array([1.   , 0.933]), array([0.   , 0.207]))
    """

    def __init__(
        self,
        endog: Values,
        exog: Values,
        V: CovarianceLike = None,
        *,
        sigma: CovarianceLike = None,
        weights: Variable = None,
        absorb: Variable = None,
        missing: str = "none",
        hasconst: bool | None = None,
        tol: float | None = None,
        on_inconsistent: str = "auto",
        relation_tol: float | None = None,
        **unknown: object,
    ) -> None:
        refuse_keywords(unknown, keywords_of(SingularGLS.__init__), "SingularGLS")
        settings = Settings(missing, hasconst, tol, on_inconsistent, relation_tol)
        covariance = Covariance.of(V, sigma, weights).to_estimate()
        data, levels = read_arrays(endog, exog, missing), None
        if absorb is not None:
            data, levels = RowLevels.of(data.rows, absorb).complete(data, missing)
        data.rows.require_some()
        names = column_names(exog) or default_names(data.exog)
        endog_name = (column_names(endog) or ["y"])[0]
        eps = epsilon_of(endog)
        self._adopt(Sample.of(data, covariance, settings, endog_name, names, None, eps, levels))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data = None,
        subset: Selection = None,
        drop_cols: Selection = None,
        *,
        V: CovarianceLike = None,
        sigma: CovarianceLike = None,
        weights: Variable = None,
        absorb: Variable = None,
        missing: str = "drop",
        hasconst: bool | None = None,
        tol: float | None = None,
        on_inconsistent: str = "auto",
        relation_tol: float | None = None,
        eval_env: object = None,
        **unknown: object,
    ) -> "SingularGLS":
        """Make a model from a formula; also known as ``smf.glm_singular``.

        Parameters
        ----------
        formula : str
        data : DataFrame, mapping or Dask DataFrame, optional
            Names that it lacks are looked up in the caller's scope. A Dask frame is reduced
            here, partition by partition, to a model without rows; see `fit_chunks`.
        subset : array_like, optional
            The labels of the rows to fit, or a mask.
        drop_cols : list of str, optional
            Columns of the design to leave out.
        V, sigma, weights : optional
            As for `SingularGLS`, or the name of a column. V describes the rows as given;
            one for just the rows that survive `subset` and `missing` is accepted too.
        absorb : optional
            As for `SingularGLS`, or the names of columns. The effects replace the intercept.
        missing, hasconst, tol, relation_tol, on_inconsistent : optional
            As for `SingularGLS`, but rows with NaN are dropped by default.
        eval_env : int or dict, optional
            Where to look up other names, as in statsmodels.

        Returns
        -------
        SingularGLS

        Examples
        --------
        A line through a first point that has no error, and then one more row:

        >>> import pandas as pd
        >>> import statsmodels.formula.api as smf
        >>> import sm_singular
        >>> data = pd.DataFrame({"x": [0, 1, 2, 3, 4], "y": [1, 3, 2, 5, 4], "v": [0, 1, 1, 1, 1]})
        >>> res = smf.glm_singular("y ~ x", data[:4], V="v").fit()
        >>> res.params.round(3).to_dict(), res.bse.round(3).to_dict()
        ({'Intercept': 1.0, 'x': 1.143}, {'Intercept': 0.0, 'x': 0.311})
        >>> res.add_obs(data[4:]).params.round(3).to_dict()
        {'Intercept': 1.0, 'x': 0.933}
        """
        refuse_keywords(unknown, keywords_of(SingularGLS.from_formula), "glm_singular")
        settings = Settings(missing, hasconst, tol, on_inconsistent, relation_tol)
        covariance = Covariance.of(V, sigma, weights)
        scope = capture_scope(eval_env, 1)
        if is_dask_frame(data):
            if subset is not None:
                raise ValueError("subset needs data in memory. Filter the Dask frame itself.")
            source = Partitions(data)
            return cls._of(stream(formula, source, scope, covariance, settings, drop_cols, absorb))
        frame = gather(formula, data, scope)
        design, kept = read_formula(formula, frame, scope, subset, missing, drop_cols)
        return cls._of(formula_sample(design, kept, covariance.to_estimate(), settings, absorb))

    def fit(
        self,
        method: str = "ipm",
        *,
        U: Values = None,
        cov_type: str = "nonrobust",
        cov_kwds: Keywords | None = None,
        use_t: bool | None = None,
        reml: bool | None = None,
        ddf: str = "satterthwaite",
        maxiter: int = MAXITER,
        progress: bool = False,
        **unknown: object,
    ) -> SingularGLSResultsWrapper:
        """Fit the model, at the estimate of any parameters of V that are None.

        Parameters
        ----------
        method : {"ipm", "uls"}
            Rao's inverse partitioned matrix method, or his unified least squares. They
            give the same answer. "pinv" and "qr" mean "ipm".
        U : float or array_like, optional
            For "uls": the symmetric matrix in ``V + X U X'``, or a multiple of the identity.
            By default it is confined to the directions that the exact rows fix.
        cov_type : str
            "nonrobust", "fixed scale" for a V that is known outright, or a robust type
            as in statsmodels, where it has a meaning under this V.
        cov_kwds : dict, optional
            The options of `cov_type`. ``groups`` may be the name of a column.
        use_t : bool, optional
            Whether inference uses the t and F distributions.
        reml : bool, optional
            Whether `llf` is the restricted likelihood, by which V's parameters are then estimated.
            By default it is so just where V has parameters to estimate.
        ddf : {"satterthwaite", "kenward-roger", "residual"}
            The denominator's degrees of freedom, where V is estimated. "kenward-roger" also
            adjusts `cov_params`, `bse` and F for the error in V's parameters; it needs REML.
        maxiter : int
            The most steps of the search for V's parameters.
        progress : bool
            Whether that search shows a tqdm bar; needs the extra ``progress``.

        Returns
        -------
        SingularGLSResults

        Raises
        ------
        InconsistentModelError
            If y contradicts the exact relations; see `on_inconsistent`.
        ValueError
            If there are too few groups or rows to estimate V.

        Warns
        -----
        ConvergenceWarning
            If the search has not settled, or the data cannot identify some of V's parameters.
        RankWarning
            If V is singular by accident, as at a repeated time, and that changes the fit.
        """
        refuse_keywords(unknown, keywords_of(SingularGLS.fit), "fit")
        options = FitOptions.of(self._sample, method, U, cov_type, cov_kwds, use_t, reml, ddf)
        return self._results(fit_sample(self._sample, options, maxiter, progress))

    @cached_property
    def _fitted(self) -> SingularGLSResultsWrapper:
        family = self._sample.family
        if family is not None and family.is_provisional:
            return self.fit()
        return SingularGLSResults._of(self, FitOptions())._wrapped()

    def _results(self, fit: Fit) -> SingularGLSResultsWrapper:
        """Return the results of a fit, which have a model of their own if V was estimated."""
        model = self
        if fit.sample is not self._sample:
            model = self._of(fit.sample)
            model.data.ynames, model.data.xnames = self.endog_names, list(self.exog_names)
        return SingularGLSResults(model, fit)._wrapped()

    def fit_constrained(self, constraints: Hypothesis, **fit_kw: Any) -> SingularGLSResultsWrapper:
        """Fit the model under the exact restrictions ``R beta = c``.

        Parameters
        ----------
        constraints : str, array_like or tuple
            As for `t_test`: a string such as ``"a = b, c = 1"``, or ``(R, c)``.
        **fit_kw
            The options of `fit`.

        Returns
        -------
        SingularGLSResults
            The restrictions last through its updates.
        """
        refuse_keywords(fit_kw, keywords_of(SingularGLS.fit), "fit_constrained")
        search = fit_kw.pop("maxiter", MAXITER), fit_kw.pop("progress", False)
        options = FitOptions.of(self._sample, **fit_kw).with_constraints(
            constraints, self.exog_names
        )
        return self._results(fit_sample(self._sample, options, *search))

    def iterative_fit(
        self,
        maxiter: int = 100,
        rtol: float = RTOL,
        *,
        constraints: Hypothesis = None,
        **fit_kw: Any,
    ) -> SingularGLSResultsWrapper:
        """Estimate the block that all groups share, together with the coefficients.

        V must be a `BlockDiagonal` with one block, which is the start. Each iteration
        replaces the block by ``E'E / groups``, where E holds the residuals with a row
        for each group, and fits again. The block may come out singular, as it does for
        shares that add up. Groups with absent rows enter by the EM algorithm.

        Parameters
        ----------
        maxiter : int
            The most times that the block is estimated; 1 gives the two-step estimator.
        rtol : float
            The block has settled when no entry moves by more than this share of the
            product of its two standard deviations, or when only rounding moves it.
        constraints : str, array_like or tuple, optional
            As for `fit_constrained`.
        **fit_kw
            The options of `fit`.

        Returns
        -------
        SingularGLSResults
            The fit under the last block, with `block`, `iterations`, `converged` and
            `history`. Its updates hold that block fixed, and give it to new groups.
            This model is not changed.

        Raises
        ------
        ValueError
            If the estimate turns singular and there are too few groups to show that
            this is more than an accident.

        Warns
        -----
        ConvergenceWarning
            If the block has not settled after `maxiter` iterations; or if the likelihood has
            another maximum that is nearly as high, and moves a coefficient by over its standard
            error.
        RankWarning
            If the model has no `tol`, and the block is nearly singular, as for rounded shares,
            or is regular though y has the same sum in every group.

        Notes
        -----
        This is the estimator of `SingularSUR`, for rows that are already stacked. Here `scale` is
        still estimated, so SUR's usual standard errors need ``cov_type="fixed scale"``, and `aic`
        and `bic` leave out the entries of the block.

        A singular start keeps its exact relations. For m shares, ``np.eye(m) - 1 / m`` is the
        safer start if they are printed, or if `maxiter` is small and there are constraints. From a
        regular start, a relation is accepted only if the complete groups number at least the rank
        of the start plus the distinct regressors of all the equations.
        """
        known = ("maxiter", "rtol", "constraints", "method", "U", "cov_type", "cov_kwds", "use_t")
        refuse_keywords(fit_kw, known, "iterative_fit")
        options = FitOptions.of(self._sample, **fit_kw)
        if constraints is not None:
            options = options.with_constraints(constraints, self._sample.names)
        self._sample.refuse_absorbed("iterative_fit")
        fit, history = feasible_fit(self._sample, options, maxiter, rtol)
        results = SingularGLSResults(self._of(fit.sample), fit)
        results.history = history
        return results._wrapped()

    __getstate__ = model_state
    __setstate__ = restore_model

    def __deepcopy__(self, memo: object = None) -> "SingularGLS":
        # The sample is immutable, so a copy may share it.
        return self._of(self._sample)

    __copy__ = __deepcopy__
