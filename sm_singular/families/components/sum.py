"""`Components` and `Grouped`: the sum of some terms, a known part and a residual."""

import copy
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import cast

import numpy as np
import pandas as pd
from scipy import sparse

from ...aliases import CovarianceLike, Values, Variable
from ...core.reduced import CANCELLED, FIXED
from ...covariance.form import Form
from ...covariance.structured.summands import MatrixTerm, Summands, mean_variance, unit_basis
from ...data.numbers import as_floats
from ...data.row_variables import RowVariables, Sources
from ...data.rows import Rows
from ...display import Overview
from ...errors import InvalidCovarianceError
from ...immutable import changed
from ...limits import check_parameters
from ...linalg.arrays import Floats
from ...tolerances import EPS
from ..accident import Accident
from ..arguments import given_as, number_in, parameter, shown, variables_of
from ..base import AnyFamily, Family, Pilot
from ..effects import TermEffects
from ..known_matrix import KnownMatrix
from ..space import Space
from ..specification import Specification
from .reading import INTERCEPT
from .sum_space import space_of
from .terms import VARIANCE, EffectsTerm, Multiple, RelativeVariances


@dataclass(eq=False, repr=False, kw_only=True)
class Components(Family[Summands]):
    """Variance components: ``known + sum(theta[i] * terms[i]) + theta0 * R``, with theta >= 0.

    Parameters
    ----------
    *terms : Grouped or any V
        Random effects, which may be nested or crossed; known matrices of any rank; or
        descriptions such as `Spatial`, whose free parameters are estimated too.
    known : str, array_like or any fixed V, optional
        A part that has no factor, such as a column of sampling variances.
    residual : bool, float or any V
        Whether each row has an error of its own, or the variance of that error. Or else R, the
        errors' covariance up to a factor: a description such as ``ARMA(1, groups="g")`` or
        ``Variances("diet")``, a column of relative variances, or a matrix.
    variances : sequence, optional
        For each term, None or a value that fixes it: the factor of a matrix, or the `cov` of
        a `Grouped`. If `residual` is a V, one more entry may fix its factor.

    Notes
    -----
    What is not given is estimated, and `V_params` has it in the data's units. The results'
    `scale` is then the residual's factor. It is 1 if there is no residual or that has variances
    of its own to estimate, if there is a `known` part, or if some variances are given and others
    estimated. Under ML it is ``ssr / rank_V``, as in lme4. The search does not settle for a
    variance beyond about 1e12 times the residual's.

    A factor is named as in ``var(g)``, ``var(Spatial)``, ``var(Residual)`` or, for a matrix,
    ``var(term1)``. Names that two terms share become ``Spatial: range`` and ``Residual: range``.

    If the sum has matrices, give new rows the same `Components` with their own, which must not
    correlate them with the old rows. A description whose parameters are all given counts as such a
    matrix, unless `residual` is a V.

    Examples
    --------
    >>> from sm_singular import Components, Grouped
    >>> Components(Grouped("district"), Grouped("school"), known="vi", residual=False)
    Components(Grouped('district'), Grouped('school'), known='vi', residual=False)
    """

    kind = "components"
    residual: float | None = parameter()
    #: The known part is this number, or the variable "known", or else the last of the parts.
    _known: float | None = None
    _has_known_matrix: bool = False
    #: Whether R is the part after the terms, and not the identity; and if so, whether its
    #: parameters are variances, which take up the scale.
    _has_residual_part: bool = False
    _is_absolute: bool = field(default=False, compare=False)
    #: Which columns of the first term's groups set rows apart under all the terms.
    _shared: list[int] | None = field(default=None, compare=False)

    def __init__(
        self,
        *terms: CovarianceLike,
        known: CovarianceLike = None,
        residual: bool | float | CovarianceLike = True,
        variances: Sequence[Values] | None = None,
    ) -> None:
        is_flag = residual is None or isinstance(residual, (bool, np.bool_))
        self._has_residual_part = not (is_flag or isinstance(residual, Real))
        variances = [None] * len(terms) if variances is None else variances
        count = len(variances) if hasattr(variances, "__len__") else -1
        if count not in (len(terms), len(terms) + self._has_residual_part):
            raise TypeError(
                f"variances must be a list with an entry for each of {len(terms)} terms."
            )
        if is_flag:
            self.residual = None if residual is None or residual else 0.0
        elif self._has_residual_part:
            factor = variances[-1] if count > len(terms) else None
            self.residual = number_in(factor, "variances", 0, np.inf, VARIANCE)
        else:
            self.residual = number_in(residual, "residual", 0, np.inf, f"a flag or {VARIANCE}")
        if not terms and known is None and self.residual == 0:
            raise TypeError("Components has no term, no known part and no residual. Give one.")
        pairs = enumerate(zip(terms, variances, strict=False), start=1)
        parts, column = (
            [_term(term, cov, f"term{i}", self._has_residual_part) for i, (term, cov) in pairs],
            None,
        )
        if self._has_residual_part:
            parts.append(_residual_part(residual))
        if isinstance(known, Real):
            self._known = number_in(known, "known", 0, np.inf, VARIANCE)
        elif isinstance(known, str) or _is_vector(known):
            column = known if isinstance(known, (str, pd.Series)) else np.asarray(known)
        elif known is not None:
            self._has_known_matrix = True
            parts.append(Multiple.of(known, 1.0, "known", False))
        super().__init__(_sources=variables_of(known=column), _parts=tuple(parts))

    @property
    def variances(self) -> list[Floats | float | None]:
        """For each term, its factor or its `cov`, or None if that is not given."""
        covs = (term.cov for term in self._terms[: self._n_terms])
        return [cov.item() if cov is not None and cov.size == 1 else cov for cov in covs]

    @property
    def known(self) -> CovarianceLike:
        """The part that has no factor."""
        if (term := self._known_matrix) is not None:
            return copy.deepcopy(cast(KnownMatrix, term.part)._given)
        return given_as(self._sources["known"]) if self._sources else self._known

    # What the terms are.

    @property
    def _terms(self) -> tuple[EffectsTerm | Multiple, ...]:
        return cast(tuple[EffectsTerm | Multiple, ...], self._parts)

    @property
    def _n_terms(self) -> int:
        """The number of the user's terms, which is also the place of any residual part."""
        return len(self._parts) - self._has_residual_part - self._has_known_matrix

    @property
    def _residual_part(self) -> Multiple | None:
        return cast(Multiple, self._parts[self._n_terms]) if self._has_residual_part else None

    @property
    def _known_matrix(self) -> Multiple | None:
        return cast(Multiple, self._parts[-1]) if self._has_known_matrix else None

    @property
    def _has_known(self) -> bool:
        return self._has_known_matrix or "known" in self._sources or self._known is not None

    @property
    def _has_matrices(self) -> bool:
        terms = self._terms[: self._n_terms]
        return self._has_known_matrix or any(isinstance(term, Multiple) for term in terms)

    @property
    def scale_is_known(self) -> bool:
        if self._has_known or not self.is_estimated:
            return self._has_known
        terms = self._terms[: self._n_terms]
        given = [self.as_given().residual, *(term.as_given().cov for term in terms)]
        return any(value is not None and np.any(value) for value in given)

    @property
    def correlates(self) -> bool:
        # New rows bring their own matrices, which tie them to no old row.
        return any(part.correlates for part in self._parts)

    def _tying(self) -> list[int]:
        """Return the places of the parts that may correlate two rows."""
        terms = enumerate(self._terms)
        return [i for i, own in terms if not (isinstance(own, Multiple) and own.is_diagonal)]

    def _shared_columns(self) -> list[int]:
        if self._shared is not None:
            return self._shared
        terms = [self._terms[i] for i in self._tying()]
        if not terms or any(
            isinstance(own, EffectsTerm) and own._root is not None for own in terms
        ):
            return []
        first, *others = (term.group_sources or () for term in terms)
        names = [[s for s in own if isinstance(s, str)] for own in others]
        return [j for j, s in enumerate(first) if all(isinstance(s, str) and s in n for n in names)]

    @property
    def group_sources(self) -> Sources | None:
        shared = self._shared_columns()
        first = self._parts[self._tying()[0]].group_sources if shared else None
        return first and tuple(first[j] for j in shared)

    # Meeting the rows.

    def read(self, rows: Rows) -> RowVariables:
        variables = super().read(rows)
        groups = [variables.columns[self._tying()[0], "groups"][j] for j in self._shared_columns()]
        return variables.with_role("groups", *groups) if groups else variables

    def learn(self, variables: RowVariables, rows: Rows) -> "Components":
        if self._shared is not None:
            return self
        terms, seen = [], Counter[str]()
        for term in super().learn(variables, rows)._terms:
            title, again = term._title, seen[term._title]
            terms.append(changed(term, _title=f"{title}.{again}") if again else term)
            seen[title] += 1
        return changed(self, _parts=tuple(terms), _shared=self._shared_columns())

    def agrees_with(self, model: AnyFamily) -> bool:
        is_sum = isinstance(model, Components) and self._known == model._known
        return is_sum and super().agrees_with(model)

    # The covariance.

    def arrange(self, variables: RowVariables) -> Summands:
        terms = [term.arrange(own) for term, own in self._each(variables)]
        eps = max([EPS, *(term._eps for term in self._terms)])
        if "known" not in self._sources:
            return Summands(terms, np.full(variables.n, self._known or 0.0), eps)
        values = as_floats(variables.column("known"), "known", InvalidCovarianceError)
        if len(wrong := np.flatnonzero(values < 0)):
            raise InvalidCovarianceError(
                f"known is negative at {variables.name(wrong)}. Give variances of 0 or more."
            )
        return Summands(terms, values, eps)

    def form(self, arranged: Summands) -> Form:
        assert self.residual is not None
        return self._form(arranged, self._covs())

    def _form(self, arranged: Summands, covs: list[Floats]) -> Form:
        kept = enumerate(zip(self._terms, arranged.terms, strict=True))
        forms = {
            i: term.form_of_part(own)
            for i, (term, own) in kept
            if isinstance(term, Multiple) and term is not self._known_matrix
            if term.matrix is None or term._has_structure or term is self._residual_part
        }
        return arranged.form(covs[:-1], covs[-1].item(), forms)

    @property
    def _residual_place(self) -> int:
        return self._n_terms if self._has_residual_part else len(self._parts)

    def _covs(self) -> list[Floats]:
        """Return the covariance of each part's effects, and then the factor of the identity."""
        covs = [*(term.covariance_of_effects for term in self._terms), np.zeros((1, 1))]
        covs[self._residual_place] = np.full((1, 1), self.residual)
        return covs

    # The free parameters: the estimated terms' covariances, and then any residual variance.

    def _free_terms(self) -> list[int]:
        return [i for i, term in enumerate(self._parts) if term._estimated]

    def _estimates(self) -> list[Floats]:
        covs = self._covs()
        residual = [np.full((1, 1), self.residual)] if self._estimated else []
        return [covs[i] for i in self._free_terms()] + residual

    def _with_estimates(self, covs: Sequence[Floats]) -> "Components":
        terms = list(self._terms)
        for i, cov in zip(self._free_terms(), covs, strict=False):
            terms[i] = changed(terms[i], cov=cov)
        residual = covs[-1].item() if self._estimated else self.residual
        return changed(self, _parts=tuple(terms), residual=residual)

    def _times(self, factor: float) -> "Components":
        return self._with_estimates([factor * cov for cov in self._estimates()])

    def adapted(self, variables: RowVariables) -> "Components":
        orders = [len(self._terms[i].basis) for i in self._free_terms()]
        if max(orders, default=1) > 1:
            check_parameters(sum(math.comb(order + 1, 2) for order in orders))
        return super().adapted(variables)

    def started(self, variables: RowVariables) -> "Components":
        if not self.is_estimated:
            return self
        own = self._with_parts(
            term._with_parts(part.started(its) for part in term._parts)
            for term, its in self._each(variables)
        )
        return own._with_start(own.arrange(variables))

    def _with_start(self, arranged: Summands) -> "Components":
        free, unit = self._free_terms(), self._usual_given(arranged) or 1.0
        if self._estimated and not self._has_residual_part:
            # The residual alone gives V its greatest rank, and takes no work to factor.
            zeros = (np.zeros(self._terms[i].basis.shape) for i in free)
            return self._with_estimates([*zeros, np.full((1, 1), unit)])
        roots = [unit_basis(arranged.terms[i]) for i in free]
        roots.append(np.full((1, 1), self._usual_residual(arranged) ** -0.5))
        return self._with_estimates([unit * root @ root.T for root in roots])

    def _usual_given(self, arranged: Summands) -> float:
        """Return about what the parts that are given add to a variance."""
        sizes = [arranged.own + (self.as_given().residual or 0.0) * self._usual_residual(arranged)]
        for term, summand in zip(self._terms, arranged.terms, strict=True):
            if term is self._known_matrix:
                sizes.append(cast(MatrixTerm, summand).form.diagonal())
            elif not (term._estimated or term is self._residual_part):
                sizes.append(np.full(1, mean_variance(summand, term.covariance_of_effects)))
        usable = (own[(own > 0) & (own < np.inf)] for own in sizes)
        return float(sum(np.median(own) for own in usable if len(own)))

    def _usual_residual(self, arranged: Summands) -> float:
        """Return a usual variance of R."""
        if not self._has_residual_part:
            return 1.0
        variances = cast(MatrixTerm, arranged.terms[self._n_terms]).form.diagonal()
        return float(np.median(variances[variances > 0])) if variances.any() else 1.0

    def parameters(self, arranged: Summands, pilot: Pilot) -> Space["Components"]:
        return space_of(self, arranged, pilot)

    def normalised(self) -> "Components":
        if self.scale_is_known or self._is_absolute or not (self._estimated and self.residual):
            return self
        return changed(self._times(1 / self.residual), residual=1.0)

    # What is predicted. A known part is the error of measurement, and else the residual is.

    def without_residual(self) -> "Components | None":
        terms = [own.without_residual() or own for own in self._parts[: self._n_terms]]
        if self._has_known:
            parts = (*terms, *self._parts[len(terms) : len(terms) + self._has_residual_part])
            return changed(self, _parts=parts, _sources={}, _known=None, _has_known_matrix=False)
        own = changed(self, _parts=tuple(terms), residual=0.0, _has_residual_part=False)
        return own if terms else None

    def random_effects(self, variables: RowVariables, scales: Floats) -> dict[str, TermEffects]:
        found = super().random_effects(variables, scales)
        if not (self._has_known and (self._estimated or self.residual)):
            return found
        covs = [own * (i == self._residual_place) for i, own in enumerate(self._covs())]
        arranged = self.arrange(variables)
        form = self._form(replace(arranged, own=np.zeros(variables.n)), covs)
        own = TermEffects(
            None,
            ["Intercept"],
            form.diagonal(),
            lambda at: sparse.csr_matrix(form.rows(at)) @ sparse.diags(scales, format="csr"),
            lambda a: form.multiply((scales * a)[:, None])[:, 0],
        )
        return found | {"Residual": own}

    # What users are told.

    def accidents(self) -> list[Accident]:
        matrices = [term.matrix for term in self._terms if isinstance(term, Multiple)]
        if any(matrix is not None and matrix._form is None for matrix in matrices):
            return []
        if self.residual:
            return self._residual_part.accidents() if self._residual_part else []
        if repeats := super().accidents():
            return repeats
        if self._has_known:
            cause = "known is 0 there, and the other terms give those rows no error of their own"
            cure = (
                "Give those rows a positive sampling variance, as by a continuity correction, or "
                "leave them out. If they are exact, pass the variances as V itself."
            )
            # Two such rows that share their effects have an exact difference.
            known = self._known_matrix
            has_zeros = known is None or not cast(KnownMatrix, known.part).whole.diagonal().all()
            shared = [Accident(cause, cure, may_recur=True)] if has_zeros else []
            return [Accident(cause, cure, FIXED), *shared]
        if self._estimated:
            cause = "var(Residual) is estimated as 0"
            cure = "Look for repeated rows, or give residual a value: False if 0 is meant."
            kinds = (CANCELLED, FIXED)
            return [Accident(cause, cure, kind, may_recur=True, at_limit=True) for kind in kinds]
        cure = "Give each row an error of its own by residual=True."
        if not all(cov.any() for cov in self._estimates()):
            cause = "there is no residual, and the variance of a term is estimated as 0"
            return [Accident(cause, f"{cure} If 0 is meant, give it in variances.", may_recur=True)]
        effects = (term for term in self._terms if isinstance(term, EffectsTerm))
        if not matrices and any(term.has_regular_root for term in effects):
            cause = "there is no residual, so rows of one group have the same error"
            cure = f"{cure} If it is meant, pass the rows' covariance as a matrix."
            return [Accident(cause, cure, may_recur=True)]
        return []

    def _overview(self) -> Overview:
        terms = zip(self._terms, self.variances, strict=False)
        values = {f"term{i}": repr(changed(t, cov=None)) for i, (t, _) in enumerate(terms, start=1)}
        given: dict[str, object] = {"variances": self.variances, "residual": self.residual}
        if self._has_residual_part:
            given["R"] = repr(self._residual_part)
        return Overview(repr(self), {**values, **given})

    def __repr__(self) -> str:
        residual = self.as_shown().residual
        arguments = [repr(term) for term in self._terms[: self._n_terms]]
        if isinstance(self, Grouped) and residual is None:
            return arguments[0]
        if self._has_known:
            column = shown(self._sources.get("known", ()))
            arguments.append(f"known={column if self._known is None else self._known}")
        if self._has_residual_part:
            arguments.append(f"residual={self._residual_part!r}")
        elif residual is not None:
            arguments.append(f"residual={residual or False}")
        return f"Components({', '.join(arguments)})"


class Grouped(Components):
    """Random effects by group, as lme4's ``(terms | groups)``.

    It is a term of `Components`. As V by itself, it means ``Components(Grouped(...))``.

    Parameters
    ----------
    groups : str, list of str or array_like
        The group of each row, or the columns or index levels that hold it. For schools that
        are numbered within districts, give ``["district", "school"]``.
    terms : str or array_like
        Formula terms in the data's columns and ``np``, with an intercept unless they begin
        with ``0 +``. Or the columns themselves, to which none is added.
    V : DataFrame or array_like, optional
        The covariance of the groups, such as a phylogeny or a kinship, of any rank. A
        DataFrame meets them by label, and may hold more. An array meets them in sorted order.
    cov : float, array_like or DataFrame, optional
        The covariance of one group's effects, of any rank. By default it is estimated.

    Notes
    -----
    The origin and unit of a variable change no fit, as long as `terms` span the same columns.
    ``on_boundary`` has ``var(g)`` for a variance of 0, and ``corr(g)`` for a singular `cov`.

    Examples
    --------
    >>> from sm_singular import Grouped
    >>> Grouped("subject", "1 + age")
    Grouped('subject', '1 + age')
    """

    kind = "grouped"

    def __init__(
        self, groups: Variable, terms: Variable = INTERCEPT, V: Values = None, *, cov: Values = None
    ) -> None:
        self.residual = None
        Family.__init__(self, _parts=(EffectsTerm.of(groups, terms, V).with_cov(cov),))

    @property
    def _effects(self) -> EffectsTerm:
        return cast(EffectsTerm, self._parts[0])

    @property
    def groups(self) -> Variable:
        """The group of each row, or the columns that hold it."""
        return given_as(self._effects._sources["groups"])

    @property
    def terms(self) -> Variable:
        """The formula terms, or the columns themselves."""
        formula = self._effects._formula
        return given_as(self._effects._sources["terms"]) if formula is None else formula

    @property
    def cov(self) -> Floats | None:
        """The covariance of one group's effects, if it is given."""
        return self._effects.cov


def _term(term: CovarianceLike, cov: Values, name: str, describes: bool) -> EffectsTerm | Multiple:
    if isinstance(term, Grouped):
        return term._effects.with_cov(cov)
    is_listed = isinstance(term, (list, tuple)) and any(isinstance(v, (str, Grouped)) for v in term)
    if term is None or is_listed or isinstance(term, (str, Real, Components)):
        raise TypeError(
            "Components takes each Grouped or matrix as an argument of its own, and got "
            f"{term!r}. For random intercepts by a column, pass Grouped(its name)."
        )
    if isinstance(term, Family) and term.free_names():
        return Multiple.of(term, cov, repr(term).partition("(")[0], True)
    return Multiple.of(term, cov, name, describes)


def _residual_part(residual: CovarianceLike) -> Multiple:
    if isinstance(residual, Components):
        raise TypeError(f"residual is {residual!r}. Make each Grouped a term of Components.")
    if isinstance(residual, str) or _is_vector(residual):
        column = residual if isinstance(residual, (str, pd.Series)) else np.asarray(residual)
        residual = RelativeVariances(_sources=variables_of(residual=column))
    return Multiple.of(residual, 1.0, "Residual", True)


def _is_vector(value: CovarianceLike) -> bool:
    if isinstance(value, Specification) or not hasattr(value, "__len__"):
        return False
    return len(value.shape) == 1 if hasattr(value, "shape") else all(map(np.isscalar, value))
