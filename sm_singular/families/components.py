"""`Components` and `Grouped`.

One flat description holds all the terms. What belongs to the second has the prefix "term2.".
Known matrices are kept whole, and the variable "matrices" says where each row stands in them.

A term's columns may be replaced by any basis of their span, if its covariance is unstructured. Raw
dates beside an intercept are all but collinear, so an estimated term is held in an orthonormal
basis: its columns are times "_basis", and "cov" is that of the effects of those columns.
"""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from types import MappingProxyType

import numpy as np
import pandas as pd

from ..aliases import CovarianceLike, Values, Variable
from ..core.reduced import CANCELLED, FIXED
from ..covariance.direct_sum import direct_sum, rearranged
from ..covariance.form import Form
from ..covariance.structured.summands import RandomTerm, Summands
from ..data.doubtful.unintended_factors import warn_of_factors
from ..data.labels import is_default
from ..data.levels import level_codes, levels_for
from ..data.numbers import as_floats, epsilon_of
from ..data.row_variables import RowVariables, Source, sources_of
from ..data.rows import Rows
from ..display import Overview
from ..errors import InvalidCovarianceError
from ..limits import check_parameters
from ..linalg.arrays import Floats
from ..messages import listing
from ..tolerances import EPS
from .accident import Accident
from .base import AnyFamily, Family, number_in, required
from .binding import Covariance
from .random_terms import (
    INTERCEPT,
    checked_matrix,
    encode_terms,
    labelled_matrix,
    learn_terms,
    may_learn,
    names_in,
    root_of_matrix,
)
from .specification import Specification

_VARIANCE = "a variance of 0 or more"

# What the first rows decide, and other rows need not agree with.
_LEARNT = ("_design", "_title", "_groups", "_shared", "_matrices", "_size", "_basis", "_repeats")


class Components(Family[Summands]):
    """Variance components: ``known + sum(theta[i] * terms[i]) + theta0 * I``, with theta >= 0.

    Parameters
    ----------
    *terms : Grouped or matrix
        Random effects, which may be nested or crossed; or known matrices of any rank, in any
        form that V takes.
    known : str, array_like or any fixed V, optional
        A part that has no factor, such as a column of sampling variances.
    residual : bool or float
        Whether each row has an error of its own, or the variance of that error.
    variances : sequence, optional
        For each term, None or a value that fixes it: the factor of a matrix, or the `cov` of
        a `Grouped`.

    Notes
    -----
    What is not given is estimated, and `V_params` has it in the data's units. The results'
    `scale` is then the residual variance. It is 1 if there is no residual, if there is a
    `known` part, or if some variances are given and others estimated.

    Examples
    --------
    >>> from sm_singular import Components, Grouped
    >>> Components(Grouped("district"), Grouped("school"), known="vi", residual=False)
    Components(Grouped('district'), Grouped('school'), known='vi', residual=False)
    """

    _kind = "components"

    #: The known matrices as the user gave them, which a model does not keep.
    _given: Mapping[str, CovarianceLike] = MappingProxyType({})

    def __init__(
        self,
        *terms: CovarianceLike,
        known: CovarianceLike = None,
        residual: bool | float | None = True,
        variances: Sequence[Values] | None = None,
    ) -> None:
        flag = residual is None or isinstance(residual, (bool, np.bool_))
        value = number_in(
            0.0 if flag else residual, "residual", 0, np.inf, f"a flag or {_VARIANCE}"
        )
        value = None if flag and (residual is None or residual) else value
        if not terms and known is None and value == 0:
            raise TypeError("Components has no term, no known part and no residual. Give one.")
        if variances is not None and not (
            hasattr(variances, "__len__") and len(variances) == len(terms)
        ):
            raise TypeError(
                f"variances must be a list with an entry for each of {len(terms)} terms."
            )
        keys = [f"term{i + 1}" for i in range(len(terms))]
        super().__init__({}, {}, {"_terms": keys, "known": None})
        given = {}
        for key, term, cov in zip(
            keys, terms, [None] * len(keys) if variances is None else variances, strict=True
        ):
            if isinstance(term, Grouped):
                for name in ("_sources", "_parameters", "_settings"):
                    items = getattr(term, name).items()
                    getattr(self, name).update({f"{key}{k[5:]}": v for k, v in items if "." in k})
                if cov is not None:
                    self._fix(key, cov)
            elif (
                term is None or isinstance(term, (str, Real, Components)) or _is_list_of_terms(term)
            ):
                raise TypeError(
                    f"Components takes each Grouped or matrix as an argument of its own, and got "
                    f"{term!r}. For random intercepts by a column, pass Grouped(its name)."
                )
            else:
                given[key], cov = term, number_in(cov, "variances", 0, np.inf, _VARIANCE)
                self._parameters[f"{key}.cov"] = None if cov is None else np.full((1, 1), cov)
        self._parameters["residual"] = value
        if isinstance(known, Real):
            self._settings["known"] = number_in(known, "known", 0, np.inf, _VARIANCE)
        elif isinstance(known, str) or _is_vector(known):
            self._sources["known"] = sources_of(
                known if isinstance(known, (str, pd.Series)) else np.asarray(known), "known"
            )
        elif known is not None:
            given["known"] = known
        for part in given.values():
            if isinstance(part, Family) and (free := part._free()):
                raise InvalidCovarianceError(
                    f"{part!r} has no value for {' and '.join(free)}, and Components cannot "
                    "estimate the parameters inside its parts. Give each a value."
                )
        if given:
            self._sources["matrices"] = (...,)
            vars(self)["_given"] = copy.deepcopy(given)

    def _fix(self, key: str, cov: Values) -> None:
        if isinstance(cov, Real):
            number_in(cov, "cov", 0, np.inf, _VARIANCE)
        root_of_matrix(cov, "cov")
        matrix, labels = labelled_matrix(cov, "cov")
        self._parameters[f"{key}.cov"] = (matrix + matrix.T) / 2
        if labels is not None and not is_default(labels):
            self._settings[f"{key}._columns"] = labels.tolist()

    # What the terms are.

    @property
    def _grouped(self) -> list[str]:
        """The prefixes of the terms that are `Grouped`."""
        return [key for key in self._settings["_terms"] if f"{key}.groups" in self._sources]

    @property
    def _formulas(self) -> dict[str, str]:
        found = {key: self._settings[f"{key}.terms"] for key in self._grouped}
        return {key: terms for key, terms in found.items() if terms not in (None, INTERCEPT)}

    @property
    def _has_known(self) -> bool:
        given = "known" in {**self._sources, **self._given, **self._settings.get("_matrices", {})}
        return given or self._settings["known"] is not None

    @property
    def scale_is_known(self) -> bool:
        free = self._estimated
        fixed = (np.any(value) for name, value in self._parameters.items() if name not in free)
        return self._has_known or (bool(free) and any(fixed))

    @property
    def correlates(self) -> bool:
        # New rows bring their own known matrices, which tie them to no old row.
        return bool(self._grouped)

    def _shared(self) -> list[int]:
        """Return which columns of the first term's groups set rows apart under all the terms."""
        if "_shared" in self._settings:
            return self._settings["_shared"]
        related = any(self._settings[f"{key}._root"] is not None for key in self._grouped)
        if related or "matrices" in self._sources or not self._grouped:
            return []
        first, *others = (self._sources[f"{key}.groups"] for key in self._grouped)
        names = [[s for s in own if isinstance(s, str)] for own in others]
        return [j for j, s in enumerate(first) if all(isinstance(s, str) and s in n for n in names)]

    @property
    def group_sources(self) -> tuple[Source, ...] | None:
        return tuple(self._sources["term1.groups"][j] for j in self._shared()) or None

    @property
    def is_named(self) -> bool:
        return super().is_named and not any(map(may_learn, self._formulas.values()))

    def column_names(self) -> list[str]:
        inside = [name for terms in self._formulas.values() for name in names_in(terms)]
        return list(dict.fromkeys(super().column_names() + inside))

    def _title(self, key: str) -> str:
        """Return the name of a term in the results."""
        return self._settings.get(f"{key}._title", key)

    # Meeting the rows.

    def read(self, rows: Rows) -> RowVariables:
        sources = {k: v for k, v in self._sources.items() if k != "matrices" or not self._given}
        variables = RowVariables.read(sources, rows)
        columns = dict(variables.columns)
        for key, terms in self._formulas.items():
            values = encode_terms(terms, self._settings.get(f"{key}._design"), rows)
            columns[f"{key}.terms"] = tuple(map(pd.Index, values.T))
        if self._given:
            columns["matrices"] = (pd.Index(self._settings.get("_size", 0) + np.arange(rows.n)),)
        if shared := self._shared():
            columns["groups"] = tuple(columns["term1.groups"][j] for j in shared)
        return replace(variables, columns=columns)

    def learn(self, variables: RowVariables, rows: Rows) -> "Components":
        if "_shared" in self._settings:
            return self
        found: dict[str, object] = {"_shared": self._shared(), "_size": rows.n}
        given = self._given.items()
        matrices = {k: checked_matrix(Covariance(v, k).bind(rows), k, rows.name) for k, v in given}
        found["_matrices"] = matrices
        found["_repeats"] = [
            tuple(accident)
            for name, part in given
            if isinstance(part, Family) and not matrices[name]["regular"]
            for accident in part.accidents()
        ]
        titles: list[str] = []
        for key in self._grouped:
            sources = self._sources[f"{key}.groups"]
            names = found[f"{key}._groups"] = [_name_of(source, "group") for source in sources]
            titles.append(title := ":".join(names))
            again = titles.count(title) - 1
            found[f"{key}._title"] = f"{title}.{again}" if again else title
            found |= self._learn_columns(key, rows)
            if (root := self._settings[f"{key}._root"]) is not None:
                labels, own = self._settings[f"{key}._labels"], variables.part(key)
                found[f"{key}._levels"] = levels_for(
                    labels, len(root), "Grouped's V", sources[0], own, rows, "groups"
                )
        return self._with(**found)

    def _learn_columns(self, key: str, rows: Rows) -> dict[str, object]:
        """Return the names of a term's columns, with their design and `cov` in their order."""
        found: dict[str, object] = {}
        names = ["Intercept"]
        if key in self._formulas:
            design = learn_terms(self._formulas[key], rows)
            warn_of_factors(design, rows.n)
            names, found[f"{key}._design"] = design.column_names, design.to_state()
        elif f"{key}.terms" in self._sources:
            names = [_name_of(s, f"x{j + 1}") for j, s in enumerate(self._sources[f"{key}.terms"])]
        cov, labels = self._parameters[f"{key}.cov"], self._settings.get(f"{key}._columns", names)
        if cov is not None:
            if len(cov) != len(names) or set(labels) != set(names):
                has = (
                    f"order {len(cov)}"
                    if len(cov) != len(names)
                    else f"the labels {listing(labels)}"
                )
                raise InvalidCovarianceError(
                    f"cov has {has}, and terms has the columns {listing(names)}. Give cov a row "
                    "and a column for each."
                )
            at = range(len(cov)) if labels == names else [labels.index(name) for name in names]
            found[f"{key}.cov"] = cov[np.ix_(at, at)]
        return {**found, f"{key}._columns": names}

    def with_matrices(
        self, own: AnyFamily, bind: Callable[[CovarianceLike, str], Form]
    ) -> "Components":
        assert isinstance(own, Components)
        matrices = dict(self._settings["_matrices"])
        for name, value in own._given.items():
            old, new = (
                matrices[name],
                checked_matrix(
                    bind(value, name), name, lambda at: f"the new rows at positions {listing(at)}"
                ),
            )
            first, second = (Form.from_state(part["form"]) for part in (old, new))
            both = direct_sum(
                [(np.arange(first.n), first), (first.n + np.arange(second.n), second)]
            )
            regular, eps = old["regular"] and new["regular"], max(old["eps"], new["eps"])
            matrices[name] = {"form": both.to_state(), "regular": regular, "eps": eps}
        return self._with(_matrices=matrices)

    def learn_more(self, rows: Rows) -> "Components":
        return self._with(_size=self._settings["_size"] + rows.n) if self._given else self

    def without_columns(self) -> "Components":
        return super().without_columns()._changed(_given={})

    def agrees_with(self, model: AnyFamily) -> bool:
        if not isinstance(model, Components):
            return False
        if self._given and self._given.keys() != model._settings.get("_matrices", {}).keys():
            return False
        if self._settings["known"] != model._settings["known"]:
            return False
        settings = {k: v for k, v in self._settings.items() if not k.endswith(_LEARNT)}
        twin = model._changed(
            _sources=self._sources, _parameters=self._parameters, _settings=settings
        )
        return Family.agrees_with(twin, model)

    # The covariance.

    def arrange(self, variables: RowVariables) -> Summands:
        random, forms, eps = dict[str, RandomTerm](), dict[str, Form](), EPS
        for key in self._grouped:
            own, root = variables.part(key), self._settings[f"{key}._root"]
            columns = own.numbers("terms") if "terms" in own.columns else np.ones((own.n, 1))
            if (basis := self._settings.get(f"{key}._basis")) is not None:
                columns = columns @ basis
            if root is not None:
                at = level_codes(self._settings[f"{key}._levels"], own, "Grouped's V", "groups")
                root, eps = root[pd.unique(at)], max(eps, self._settings[f"{key}._eps"])
            random[f"{key}.cov"] = RandomTerm(own.codes("groups"), columns, root)
        for name, matrix in self._settings["_matrices"].items():
            form, at = Form.from_state(matrix["form"]), np.asarray(variables.column("matrices"))
            if at.max(initial=0) >= form.n:
                raise InvalidCovarianceError(
                    f"V's matrix {name} is for the old rows alone, which these results do not "
                    "hold. Fit all the rows afresh."
                )
            forms[f"{name}.cov"], eps = rearranged(form, at), max(eps, matrix["eps"])
        return Summands(random, forms, self._known(variables), eps)

    def _known(self, variables: RowVariables) -> Floats:
        """Return the known variances, unless they are part of a matrix."""
        if "known" not in variables.columns:
            return np.full(variables.n, self._settings["known"] or 0.0)
        values = as_floats(variables.column("known"), "known", InvalidCovarianceError)
        if len(wrong := np.flatnonzero(values < 0)):
            raise InvalidCovarianceError(
                f"known is negative at {variables.name(wrong)}. Give variances of 0 or more."
            )
        return values

    def form(self, arranged: Summands) -> Form:
        covs = {**self._parameters, "known.cov": np.ones((1, 1))}
        return arranged.form(covs, self._parameters["residual"])

    def _basis(self, key: str) -> Floats:
        """Return the matrix that turns a term's effects into those of the user's columns."""
        basis = self._settings.get(f"{key}._basis")
        return np.eye(len(self._settings.get(f"{key}._columns", [1]))) if basis is None else basis

    def _orthonormalised(self, variables: RowVariables) -> "Components":
        """Return the description with a new basis for each estimated term of several columns."""
        free = [key for key in self._grouped if f"{key}.cov" in self._estimated]
        wide = [key for key in free if len(self._basis(key)) > 1]
        if not wide:
            return self
        check_parameters(sum(math.comb(len(self._basis(key)) + 1, 2) for key in free))
        raw = self._with(**{f"{key}._basis": None for key in wide}).arrange(variables)
        return self._with(**{f"{key}._basis": raw.basis(f"{key}.cov") for key in wide})

    def _start(self, variables: RowVariables) -> "Components":
        started = self._orthonormalised(variables)
        arranged = started.arrange(variables)
        fixed = {k: v for k, v in self._parameters.items() if k not in self._estimated}
        sizes = [arranged.own + (fixed.get("residual") or 0.0)]
        sizes += [arranged.forms["known.cov"].diagonal()] if "known.cov" in arranged.forms else []
        sizes += [np.full(1, arranged.size(k, v)) for k, v in fixed.items() if k != "residual"]
        usual = [np.median(kept) for own in sizes if len(kept := own[(own > 0) & (own < np.inf)])]
        unit, values = float(sum(usual)) or 1.0, dict[str, object]()
        for name in self._estimated:
            root = np.ones((1, 1)) if name == "residual" else arranged.basis(name)
            values[name] = unit if name == "residual" else unit * root @ root.T
        return started._with(**values)

    def accidents(self) -> list[Accident]:
        matrices = self._settings.get("_matrices", {})
        if self._parameters["residual"] or (self._given and not matrices):
            return []
        if repeats := self._settings.get("_repeats"):
            return [Accident(*each) for each in repeats]
        if self._has_known:
            cause = "known is 0 there, and the other terms give those rows no error of their own"
            cure = (
                "Give those rows a positive sampling variance, as by a continuity correction, or "
                "leave them out. If they are exact, pass the variances as V itself."
            )
            # Two such rows that share their effects have an exact difference.
            known = matrices.get("known")
            has_zeros = known is None or not Form.from_state(known["form"]).diagonal().all()
            shared = [Accident(cause, cure, may_recur=True)] if has_zeros else []
            return [Accident(cause, cure, FIXED), *shared]
        if "residual" in self._estimated:
            cause = "var(Residual) is estimated as 0"
            cure = "Look for repeated rows, or give residual a value: False if 0 is meant."
            kinds = (CANCELLED, FIXED)
            return [Accident(cause, cure, kind, may_recur=True, at_limit=True) for kind in kinds]
        cure = "Give each row an error of its own by residual=True."
        if not all(self._parameters[name].any() for name in self._estimated):
            cause = "there is no residual, and the variance of a term is estimated as 0"
            return [Accident(cause, f"{cure} If 0 is meant, give it in variances.", may_recur=True)]
        roots = [self._settings[f"{key}._root"] for key in self._grouped]
        if not matrices and any(root is not None and len(root) == root.shape[1] for root in roots):
            cause = "there is no residual, so rows of one group have the same error"
            cure = f"{cure} If it is meant, pass the rows' covariance as a matrix."
            return [Accident(cause, cure, may_recur=True)]
        return []

    def _arguments(self) -> list[str]:
        return ["variances", "known", "residual"]

    def _argument(self, name: str) -> object:
        if name == "variances":
            covs = (self._argument(f"{key}.cov") for key in self._settings["_terms"])
            return [c.item() if isinstance(c, np.ndarray) and c.size == 1 else c for c in covs]
        return copy.deepcopy(self._given[name]) if name in self._given else super()._argument(name)

    def _overview(self) -> Overview:
        terms = {key: self._shown(key, None) for key in self._settings["_terms"]}
        values = {"variances": self._argument("variances"), "residual": self._argument("residual")}
        return Overview(repr(self), {**terms, **values})

    def __repr__(self) -> str:
        unknown = self._estimated if self.is_provisional else []
        values = {k: None if k in unknown else v for k, v in self._parameters.items()}
        shown = [self._shown(key, values[f"{key}.cov"]) for key in self._settings["_terms"]]
        if isinstance(self, Grouped) and values["residual"] is None:
            return shown[0]
        if self._has_known:
            known = self._settings["known"]
            shown.append(
                f"known={_shown(self._sources.get('known', ())) if known is None else known}"
            )
        if values["residual"] is not None:
            shown.append(f"residual={values['residual'] or False}")
        return f"Components({', '.join(shown)})"

    def _shown(self, key: str, cov: Floats | None) -> str:
        if key not in self._grouped:
            return "..."
        shown, terms = [_shown(self._sources[f"{key}.groups"])], self._settings[f"{key}.terms"]
        shown += [] if terms == INTERCEPT else ["..." if terms is None else repr(terms)]
        shown += [] if self._settings[f"{key}._root"] is None else ["V=..."]
        shown += [] if cov is None else [f"cov={cov.item() if cov.size == 1 else '...'}"]
        return f"Grouped({', '.join(shown)})"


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

    Examples
    --------
    >>> from sm_singular import Grouped
    >>> Grouped("subject", "1 + age")
    Grouped('subject', '1 + age')
    """

    _kind = "grouped"

    def __init__(
        self, groups: Variable, terms: Variable = INTERCEPT, V: Values = None, *, cov: Values = None
    ) -> None:
        super().__init__()
        self._sources["term1.groups"] = sources_of(required(groups, "groups"), "groups")
        if not isinstance(terms, str):
            self._sources["term1.terms"] = sources_of(required(terms, "terms"), "terms")
        elif "~" in terms or "|" in terms:
            raise TypeError(f"terms is {terms!r}. For (1 + x | g), write Grouped('g', '1 + x').")
        root, labels = (None, None) if V is None else root_of_matrix(V, "Grouped's V")
        own: dict[str, object] = {"terms": terms.strip() if isinstance(terms, str) else None}
        own |= {"_root": root, "_labels": labels, "_eps": None if V is None else epsilon_of(V)}
        self._settings.update({f"term1.{k}": v for k, v in own.items()}, _terms=["term1"])
        vars(self)["_parameters"] = {"term1.cov": None, "residual": None}
        if cov is not None:
            self._fix("term1", cov)

    def _arguments(self) -> list[str]:
        return ["groups", "terms", "cov"]

    def __getattr__(self, name: str) -> object:
        if name in self._arguments():
            return self._argument(f"term1.{name}")
        return super().__getattr__(name)


def _is_vector(value: CovarianceLike) -> bool:
    if isinstance(value, Specification) or not hasattr(value, "__len__"):
        return False
    return len(value.shape) == 1 if hasattr(value, "shape") else all(map(np.isscalar, value))


def _is_list_of_terms(value: CovarianceLike) -> bool:
    return isinstance(value, (list, tuple)) and any(isinstance(v, (str, Grouped)) for v in value)


def _name_of(source: Source, otherwise: str) -> str:
    name = source if isinstance(source, str) else getattr(source, "name", None)
    return otherwise if name is None else str(name)


def _shown(sources: tuple[Source, ...]) -> str:
    if not 0 < len(sources) < 9 or not all(isinstance(source, str) for source in sources):
        return "..."
    return repr(list(sources) if len(sources) > 1 else sources[0])
