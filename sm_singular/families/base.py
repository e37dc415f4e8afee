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
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Protocol, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd

from ..aliases import CovarianceLike
from ..covariance.dense.pairwise import Grouping
from ..covariance.form import Form
from ..data.row_variables import RowVariables
from ..data.rows import Rows
from ..linalg.arrays import Floats, Ints
from .accident import Accident
from .declared import Declared
from .effects import TermEffects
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

    def for_stratum(self, rows: Ints, whole: "Callable[[AnyFamily], AnyFamily]") -> "Pilot":
        """Return the pilot of some rows with a family of their own, which `whole` puts in V."""

    def scale_under(self, family: "AnyFamily") -> float:
        """Return the estimate of the scale under other values."""

    def share_left(self, space: Space[F], arranged: object, family: F) -> float:
        """Return the share of the residuals' sum of squares that a family of a space leaves."""

    def meets_relations(self, family: "AnyFamily", printed: bool) -> bool:
        """Say whether a V has more exact relations, which y meets exactly or as it is `printed`."""

    def block_root(
        self, grouping: Grouping, title: str, refusal: str, under: "Callable[[Floats], AnyFamily]"
    ) -> Floats:
        """Return a root of the residuals' block, with a column less for each exact relation."""


@dataclass(eq=False, repr=False, kw_only=True)
class Family(Declared["AnyFamily"], Generic[Arranged]):
    """An immutable covariance of any rows that have its variables.

    Rows that differ in the variable "groups" are uncorrelated.
    """

    #: The key of the class in saved files.
    kind: ClassVar[str]
    kinds: ClassVar[dict[str, type["AnyFamily"]]] = {}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "kind" in vars(cls):
            Family.kinds[cls.kind] = cls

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

    def random_effects(self, variables: RowVariables, scales: Floats) -> dict[str, TermEffects]:
        """Return the effects by term, where each row's error is times its one of the `scales`."""
        found = (part.random_effects(own, scales) for part, own in self._each(variables))
        return {title: effects for each in found for title, effects in each.items()}

    def without_residual(self: F) -> F | None:
        """Return the covariance of the errors less their residual; None if that is all of them."""
        parts = [part.without_residual() for part in self._parts]
        pairs = zip(parts, self._parts, strict=True)
        return self._with_parts(own or whole for own, whole in pairs) if any(parts) else None

    def occasions(self, variables: RowVariables) -> list[pd.Index]:
        """Return the variables that may tell a group's rows apart, such as time, the best first."""
        own = [variables.column("by").rename(self._name_of("by"))] if "by" in self._sources else []
        # A part that shares the variables has the groups too.
        parts = sorted(self._numbered(), key=lambda pair: pair[0] is not None)
        return own + [each for n, part in parts for each in part.occasions(variables.part(n))]

    # What they share.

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

    def __mul__(self, other: CovarianceLike) -> Specification:
        # The product of correlations is itself a family, and so cannot be imported here.
        return cast(Any, Family.kinds["entrywise"]).of(self, other) or NotImplemented


#: A family of any kind.
AnyFamily: TypeAlias = Family[Any]
