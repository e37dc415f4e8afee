"""The base of the families: the covariances that variables of the rows and parameters determine.

A family meets the rows in three steps, of which only the last needs its parameters::

    family, variables = family.applied_to(rows)
    arranged = family.arrange(variables)
    form = changed(family, rho=0.3).form(arranged)

The form of some rows must not depend on which other rows are present, since new rows are
described together with just the old ones of their groups. What the data decide, such as the
order of levels or the step between dates, is therefore fixed once, in `learn`.

A model marks the parameters that are None by `to_estimate`. They then have `provisional` values,
until the search over the family's `parameters` replaces them.

A sum or a product has other families as its parts. By default each method passes on to those.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Generic, Protocol, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from ..aliases import CovarianceLike
from ..covariance.dense.pairwise import Grouping
from ..covariance.form import Form
from ..covariance.structured.summands import Summands
from ..data.row_variables import Key, Role, RowVariables, Sources, behind, resolved
from ..data.rows import Rows
from ..display import Overview
from ..errors import InvalidCovarianceError
from ..immutable import changed
from ..linalg.arrays import Floats, Ints
from .accident import Accident
from .arguments import CopiedField, shown
from .ranges import Range
from .space import Space, Value
from .specification import Specification

#: What a family makes of its variables before it needs its parameters.
Arranged = TypeVar("Arranged")
F = TypeVar("F", bound="AnyFamily")

#: From a matrix that comes with new rows, and its name, to their form.
Binder: TypeAlias = Callable[[CovarianceLike, str], Form]

V_IS_MISSING = (
    "V is missing: the model's own V does not say what covariance the new rows have. Pass V for "
    "them, and V_cross if they are correlated with the old rows."
)


class Pilot(Protocol):
    """What a family may ask of the fit under its provisional values."""

    @property
    def residuals(self) -> Floats:
        """Of each row."""

    @property
    def rank(self) -> int:
        """Of V."""

    @property
    def n_coefficients(self) -> int:
        """The number of those that the noisy rows estimate."""

    @property
    def is_whole(self) -> bool:
        """Whether the family is all of V, and so may choose the support."""

    def for_part(self) -> "Pilot":
        """Return the pilot of a part of V."""

    def scale_under(self, family: "AnyFamily") -> float:
        """Return the estimate of the scale under other values."""

    def share_left(self, summands: Summands, covs: list[Floats]) -> float:
        """Return the share of the residuals' sum of squares that some random effects leave."""

    def meets_relations(self, family: "AnyFamily", printed: bool) -> bool:
        """Say whether a V has more exact relations, which y meets exactly or as it is `printed`."""

    def block_root(
        self, grouping: Grouping, title: str, refusal: str, under: "Callable[[Floats], AnyFamily]"
    ) -> Floats:
        """Return a root of the residuals' block, with a column less for each exact relation."""


@dataclass(eq=False, repr=False, kw_only=True)
class Family(Specification, Generic[Arranged]):
    """An immutable covariance of any rows that have its variables.

    Rows that differ in the variable "groups" are uncorrelated. A subclass is a dataclass too, and
    its fields are saved under their names. Those without an underscore are the user's arguments.
    Those with ``compare=False`` are what the first rows decide, and later ones need not repeat.
    """

    #: The key of the class in saved files.
    kind: ClassVar[str]
    kinds: ClassVar[dict[str, type["AnyFamily"]]] = {}
    _parameter_names: ClassVar[tuple[str, ...]] = ()

    _sources: Mapping[Role, Sources] = field(default_factory=dict, compare=False)
    _parts: tuple["AnyFamily", ...] = field(default=(), compare=False)
    #: The names of the parameters that the user left free, and whether they await their estimates.
    _estimated: tuple[str, ...] = field(default=(), compare=False)
    _provisional: bool = field(default=False, compare=False)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._parameter_names += tuple(k for k, v in vars(cls).items() if isinstance(v, CopiedField))
        if "kind" in vars(cls):
            Family.kinds[cls.kind] = cls

    def __setattr__(self, name: str, value: object) -> None:
        if name in vars(self) or name not in self.__dataclass_fields__:
            raise AttributeError(f"{type(self).__name__} cannot be changed. Make a new one.")
        vars(self)[name] = value

    # What each family defines.

    @abstractmethod
    def arrange(self, variables: RowVariables) -> Arranged:
        """Check the variables, and do all the work that the parameters do not change."""

    @abstractmethod
    def form(self, arranged: Arranged) -> Form:
        """Return the covariance of the rows, in their own order. No parameter is None."""

    # What those with parameters define.

    def provisional(self: F, variables: RowVariables) -> F:
        """Return the family with values at which V has its greatest rank."""
        return self

    def parameters(self: F, arranged: Arranged, pilot: Pilot) -> Space[F]:
        """Return the space of the parameters that are to be estimated."""
        return self.space()

    # What some override.

    @property
    def correlates(self) -> bool:
        """Whether new rows may be correlated with the old ones of their group."""
        return not self._parts or any(part.correlates for part in self._parts)

    @property
    def group_size(self) -> int | None:
        """The rows that every group has, if new rows can only fill the places of missing ones."""
        return None

    @property
    def group_sources(self) -> Sources | None:
        """The variable "groups", if there is one."""
        shared = (part for number, part in self._numbered() if number is None)
        return next((part.group_sources for part in shared), self._sources.get("groups"))

    @property
    def scale_is_known(self) -> bool:
        """Whether V is the covariance itself, so that the scale is 1."""
        return any(part.scale_is_known for part in self._parts)

    @property
    def has_effects(self) -> bool:
        """Whether V has random effects."""
        return any(part.has_effects for part in self._parts)

    @property
    def is_opaque(self) -> bool:
        """Whether the user's code gives V, which may then be invalid at any values."""
        return any(part.is_opaque for part in self._parts)

    def read(self, rows: Rows) -> RowVariables:
        """Return the variables of the kept rows. They stay with the rows, derived ones too."""
        variables = RowVariables.read(self._sources, rows)
        for number, part in self._numbered():
            variables = variables.with_part(number, part.read(rows))
        return variables

    def learn(self: F, variables: RowVariables, rows: Rows) -> F:
        """Return the family with what the first rows that it meets decide."""
        return self._with_parts(part.learn(own, rows) for part, own in self._each(variables))

    def learn_more(self: F, rows: Rows) -> F:
        """Return the family for the rows that follow these, missing ones included."""
        return self._with_parts(part.learn_more(rows) for part in self._parts)

    def adapted(self: F, variables: RowVariables) -> F:
        """Return the same V, with its free parameters in the terms that suit these rows."""
        return self._with_parts(part.adapted(own) for part, own in self._each(variables))

    def place_new(self, old: RowVariables, new: RowVariables, rows: Rows) -> RowVariables:
        """Return the `new` variables of some `rows`, given the `old` rows of their groups."""
        for number, part in self._numbered():
            new = new.with_part(number, part.place_new(old.part(number), new.part(number), rows))
        return new

    def with_matrices(self: F, own: "AnyFamily", bind: Binder) -> F:
        """Return the family with the known matrices that `own` has for new rows."""
        return self._with_parts(part.with_matrices(its, bind) for part, its in self._beside(own))

    def variances_of(self, rows: Rows) -> Floats:
        """Return the variances of new rows, or NaN if they lack the variables."""
        if self.is_named and all(rows.find(name) is not None for name in self.column_names()):
            return self.bind(rows)[0].diagonal()
        return np.full(rows.n, np.nan)

    def memory(self) -> int | None:
        """Return how many of the last rows can bear on later ones, if V is one series."""
        return None

    def normalised(self: F) -> F:
        """Return an estimate less any factor that belongs in the results' `scale`."""
        return self._with_parts(part.normalised() for part in self._parts)

    def accidents(self) -> list[Accident]:
        """Return the ways in which V, at its present values, may be singular unasked."""
        return [each for part in self._parts for each in part.accidents()]

    def notes(self) -> list[str]:
        """Return what a summary must say for the estimates to be read rightly."""
        return [each for part in self._parts for each in part.notes()]

    def random_effects(self, variables: RowVariables, weighted: Floats) -> dict[str, pd.DataFrame]:
        """Return the predicted effects by term, given ``inv(V)`` times the residuals."""
        found = (part.random_effects(own, weighted) for part, own in self._each(variables))
        return {title: effects for each in found for title, effects in each.items()}

    # The parts.

    def _numbered(self) -> Iterable[tuple[int | None, "AnyFamily"]]:
        """Return the parts, each with the number that sets its variables apart from the rest."""
        return enumerate(self._parts)

    def _each(self, variables: RowVariables) -> Iterator[tuple["AnyFamily", RowVariables]]:
        return ((part, variables.part(number)) for number, part in self._numbered())

    def _beside(self, other: "AnyFamily") -> Iterable[tuple["AnyFamily", "AnyFamily"]]:
        return zip(self._parts, other._parts, strict=True)

    def _with_parts(self: F, parts: Iterable["AnyFamily"]) -> F:
        return changed(self, _parts=tuple(parts)) if self._parts else self

    # The free parameters.

    def _free(self) -> list[str]:
        return [name for name in self._parameter_names if vars(self).get(name) is None]

    def free_names(self) -> list[str]:
        """Return the names of the parameters that have no value."""
        return [name for part in self._parts for name in part.free_names()] + self._free()

    def require_values(self) -> None:
        """Refuse a family with free parameters where they cannot be estimated."""
        if free := self.free_names():
            raise InvalidCovarianceError(
                f"{self!r} has no value for {' and '.join(dict.fromkeys(free))}, and V's "
                "parameters are estimated only by SingularGLS, from all the rows in memory, where "
                "V is described by columns alone. Give each a value."
            )

    def to_estimate(self: F) -> F:
        own, free = self._with_parts(part.to_estimate() for part in self._parts), self._free()
        return changed(own, _estimated=tuple(free), _provisional=True) if free else own

    @property
    def is_estimated(self) -> bool:
        """Whether the user left any parameter free."""
        return bool(self._estimated) or any(part.is_estimated for part in self._parts)

    @property
    def is_provisional(self) -> bool:
        """Whether those have not been estimated yet."""
        return self._provisional or any(part.is_provisional for part in self._parts)

    def as_given(self: F) -> F:
        """Return the family with None again for its own parameters that are estimated."""
        return self._setting(dict.fromkeys(self._estimated))

    def as_shown(self: F) -> F:
        """Return the family without any provisional values, which users have no use for."""
        return self.as_given() if self._provisional else self

    def started(self: F, variables: RowVariables) -> F:
        """Return the family with provisional values for the parameters that are estimated."""
        own = self._with_parts(part.started(its) for part, its in self._each(variables))
        usual = own.provisional(variables) if self._estimated else own
        return own._setting({name: getattr(usual, name) for name in self._estimated})

    def space(self: F, **ranges: Range[Value]) -> Space[F]:
        """Return the space of those of some parameters that are estimated, given their ranges."""
        names = [name for name in ranges if name in self._estimated]
        return Space.over(
            [ranges[name] for name in names],
            lambda values: self._setting(dict(zip(names, values, strict=True))),
            lambda other: [getattr(other, name) for name in names],
        )

    def settled(self: F) -> F:
        """Return the family with its values marked as the estimates."""
        own = self._with_parts(part.settled() for part in self._parts)
        return changed(own, _provisional=False)

    def _setting(self: F, values: Mapping[str, Value]) -> F:
        return changed(self, **values)

    # Meeting the rows.

    def applied_to(self: F, rows: Rows) -> tuple[F, RowVariables]:
        """Return the family as these rows settle it, and their variables."""
        own = self.resolve(rows)
        variables = own.read(rows)
        own = own.learn(variables, rows)
        return own.adapted(variables).started(variables) if own.is_provisional else own, variables

    def covariance(self, variables: RowVariables) -> Form:
        """Return the form of the rows that have these variables."""
        self.require_values()
        return self.form(self.arrange(variables))

    def bind(self, rows: Rows) -> tuple[Form, Ints | None]:
        family, variables = self.applied_to(rows)
        return family.covariance(variables), None

    def resolve(self: F, rows: Rows) -> F:
        """Return the family with each list of texts read as names, or else as the rows' labels."""
        own = self._with_parts(part.resolve(rows) for part in self._parts)
        return changed(own, _sources={k: resolved(v, rows) for k, v in self._sources.items()})

    def without_columns(self: F) -> F:
        """Return the family less the variables that came as values, not as names."""
        own = self._with_parts(part.without_columns() for part in self._parts)
        items = self._sources.items()
        names = {k: tuple(s if isinstance(s, str) else ... for s in v) for k, v in items}
        return changed(own, _sources=names)

    def with_columns_of(self: F, other: "AnyFamily") -> F:
        """Return a model's family with the variables of one that `agrees_with` it."""
        own = self._with_parts(part.with_columns_of(its) for part, its in self._beside(other))
        return changed(own, _sources=other._sources)

    def with_values_of(self: F, other: "AnyFamily", rows: Rows) -> F:
        """Return the family with the arguments of another, which is for the same first `rows`."""
        own = self._with_parts(part.with_values_of(its, rows) for part, its in self._beside(other))
        return own._setting(other._arguments())

    def _arguments(self) -> dict[str, Value]:
        """Return the fields that say which V this is, if they have values."""
        names = (each.name for each in fields(self) if each.compare)
        return {name: value for name in names if (value := vars(self).get(name)) is not None}

    def is_like(self, other: "AnyFamily") -> bool:
        """Say whether another family is of this kind, with the same parts and roles."""
        return (
            (isinstance(self, type(other)) or isinstance(other, type(self)))
            and self._sources.keys() == other._sources.keys()
            and len(self._parts) == len(other._parts)
            and all(part.is_like(its) for part, its in self._beside(other))
        )

    def agrees_with(self, model: "AnyFamily") -> bool:
        """Say whether this is a model's family, with at most other values for its variables.

        An argument that is None here takes the model's value.
        """
        return (
            self.is_like(model)
            and all(_same(value, getattr(model, k)) for k, value in self._arguments().items())
            and all(part.agrees_with(its) for part, its in self._beside(model))
        )

    @property
    def is_named(self) -> bool:
        """Whether every variable is the name of a column or index level."""
        named = all(isinstance(s, str) for own in self._sources.values() for s in own)
        return named and all(part.is_named for part in self._parts)

    def column_names(self) -> list[str]:
        names = [name for part in self._parts for name in part.column_names()]
        names += [s for own in self._sources.values() for s in own if isinstance(s, str)]
        return list(dict.fromkeys(names))

    def titles(self) -> dict[Key, list[str]]:
        """Return what messages call the columns of each variable that holds groups or levels."""
        found: dict[Key, list[str]] = {
            role: [repr(source) if isinstance(source, str) else role for source in own]
            for role, own in self._sources.items()
            if role != "time"
        }
        for number, part in self._numbered():
            found |= {behind(number, key): titles for key, titles in part.titles().items()}
        return found

    def _overview(self) -> Overview:
        own = self.as_shown()
        values: dict[str, str] = {role: shown(sources) for role, sources in self._sources.items()}
        table, free = None, own._free()
        for name in (each.name for each in fields(self) if not each.name.startswith("_")):
            value = getattr(own, name)
            if value is not None or name in free:
                is_small = np.ndim(value) < 2 and np.size(value) < 7
                values[name] = repr(np.asarray(value).tolist()) if is_small else "..."
            if np.ndim(value) == 2 or isinstance(value, pd.Series):
                table = pd.DataFrame(value)
        return Overview(type(self).__name__, values, table)


#: A family of any kind.
AnyFamily: TypeAlias = Family[Any]


def _same(ours: object, theirs: object) -> bool:
    if isinstance(ours, tuple):
        return ours == theirs
    if isinstance(ours, pd.Index):
        return ours.equals(theirs)
    if isinstance(ours, (pd.Series, pd.DataFrame)):
        is_labelled = isinstance(theirs, (pd.Series, pd.DataFrame))
        if not (is_labelled and ours.index.equals(getattr(theirs, "index", None))):
            return False
    return np.array_equal(np.asarray(ours), np.asarray(theirs))
