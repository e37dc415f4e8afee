"""The base of the covariances that are described by columns of the data.

A description meets the rows in three steps, of which only the last needs its parameters::

    description, variables = description.applied_to(rows)
    arranged = description.arrange(variables)
    form = description._with(rho=0.3).form(arranged)

The form of some rows must not depend on which other rows are present, since new rows are
described together with just the old ones of their groups. What the data decide, such as the
order of levels or the step between dates, is therefore fixed once, in `_learn`.

A model marks the parameters that are None with `_to_estimate`. They then have provisional values
until `fit` replaces them; see ``estimation/space.py``.
"""

import copy
from abc import abstractmethod
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, ClassVar, Generic, NoReturn, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from ..aliases import CovarianceLike, Variable
from ..covariance.form import Form
from ..data.row_variables import RowVariables, Source, resolved, sources_of, tag_of
from ..data.rows import Rows
from ..display import Overview
from ..errors import InvalidCovarianceError
from ..linalg.arrays import Ints
from .accident import Accident
from .specification import Specification

#: What a description makes of its variables before it needs its parameters.
Arranged = TypeVar("Arranged")
D = TypeVar("D", bound="Family[Any]")


class Family(Specification, Generic[Arranged]):
    """An immutable covariance that variables of the rows and a few parameters determine.

    Rows that differ in the variable "groups" are uncorrelated. Users read the parameters,
    settings and variables back as attributes.

    Parameters
    ----------
    variables : mapping
        By role, as the user gave them; None for one that is not used.
    parameters : mapping
        Numbers or arrays; None for one that is not given.
    settings : mapping, optional
        All else: builtins, arrays, indexes or descriptions. The repr leaves out those whose
        names begin with an underscore.
    """

    #: The key of the class in saved files.
    _kind: ClassVar[str]
    _kinds: ClassVar[dict[str, type["Family[Any]"]]] = {}

    _sources: dict[str, tuple[Source, ...]]
    _unused: tuple[str, ...] = ()
    _parameters: dict[str, Any]
    _settings: dict[str, Any]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "_kind" in vars(cls):
            Family._kinds[cls._kind] = cls

    def __init__(
        self,
        variables: Mapping[str, Variable],
        parameters: Mapping[str, object],
        settings: Mapping[str, object] | None = None,
    ) -> None:
        vars(self).update(
            _sources={k: sources_of(v, k) for k, v in variables.items() if v is not None},
            _unused=tuple(k for k, v in variables.items() if v is None),
            _parameters=copy.deepcopy(dict(parameters)),
            _settings=copy.deepcopy(dict(settings or {})),
        )

    # What each description defines.

    @abstractmethod
    def arrange(self, variables: RowVariables) -> Arranged:
        """Check the variables, and do all the work that the parameters do not change."""

    @abstractmethod
    def form(self, arranged: Arranged) -> Form:
        """Return the covariance of the rows, in their own order. No parameter is None."""

    # What some of them override.

    @property
    def correlates(self) -> bool:
        """Whether the rows of one group may be correlated."""
        return True

    @property
    def group_sources(self) -> tuple[Source, ...] | None:
        """The variable "groups", if there is one."""
        return self._sources.get("groups")

    def read(self, rows: Rows) -> RowVariables:
        """Return the variables of the kept rows. They stay with the rows, derived ones too."""
        return RowVariables.read(self._sources, rows)

    def learn(self: D, variables: RowVariables, rows: Rows) -> D:
        """Return the description with settings for what the first rows that it meets decide."""
        return self

    def place_new(self, old: RowVariables, new: RowVariables) -> RowVariables:
        """Return the variables of `new` rows, given the `old` rows of their groups."""
        return new

    def learn_more(self: D, rows: Rows) -> D:
        """Return the description for the rows that follow these, missing ones included."""
        return self._with(**{k: v.learn_more(rows) for k, v in self._parts().items()})

    def with_matrices(self: D, own: "AnyFamily", bind: Callable[[CovarianceLike, str], Form]) -> D:
        """Return the description with the matrices that `own` has for new rows, read by `bind`."""
        parts = self._parts().items()
        return self._with(**{k: v.with_matrices(own._settings[k], bind) for k, v in parts})

    def memory(self) -> int | None:
        """Return how many of the last rows can bear on later ones, if V is one series."""
        return None

    def _free(self) -> list[str]:
        """Return the names of the parameters that are not given."""
        return [name for name, value in self._parameters.items() if value is None]

    def _start(self: D, variables: RowVariables) -> D:
        """Return provisional values for the `_estimated` parameters, at which V has most rank."""
        return self

    def accidents(self) -> list[Accident]:
        """Return the ways in which V, at its present values, may be singular unasked."""
        return [each for part in self._parts().values() for each in part.accidents()]

    def notes(self) -> list[str]:
        """Return what a summary must say for the estimates to be read rightly."""
        return [each for part in self._parts().values() for each in part.notes()]

    @property
    def scale_is_known(self) -> bool:
        """Whether V is the covariance itself, so that the scale is 1."""
        return any(part.scale_is_known for part in self._parts().values())

    # What they share.

    def _to_estimate(self: D) -> D:
        """Return the description with its free parameters marked for estimation."""
        if not (free := self._free()):
            return self
        parts = {k: v._to_estimate() for k, v in self._parts().items()}
        return self._with(**parts) if parts else self._with(_estimated=free, _provisional=True)

    @property
    def _estimated(self) -> list[str]:
        """The names of the parameters that the user left free."""
        inner = [name for part in self._parts().values() for name in part._estimated]
        return self._settings.get("_estimated", []) + inner

    @property
    def is_provisional(self) -> bool:
        """Whether those have not been estimated yet."""
        inner = (part.is_provisional for part in self._parts().values())
        return self._settings.get("_provisional", False) or any(inner)

    def _settled(self: D) -> D:
        """Return the description with its values marked as the estimates."""
        return self._with(_provisional=False, **{k: v._settled() for k, v in self._parts().items()})

    def applied_to(self: D, rows: Rows) -> tuple[D, RowVariables]:
        """Return the description as these rows settle it, and their variables."""
        own = self.resolve(rows)
        variables = own.read(rows)
        own = own.learn(variables, rows)
        return own._start(variables) if own.is_provisional else own, variables

    def _parts(self) -> dict[str, "AnyFamily"]:
        return {k: v for k, v in self._settings.items() if isinstance(v, Family)}

    def with_learnt(self: D, model: "AnyFamily") -> D:
        """Return the description with the settings that a model's has learnt."""
        parts = {k: v.with_learnt(model._settings[k]) for k, v in self._parts().items()}
        return self._with(**{**model._settings, **parts})

    def resolve(self: D, rows: Rows) -> D:
        return self._changed(_sources={k: resolved(v, rows) for k, v in self._sources.items()})

    def covariance(self, variables: RowVariables) -> Form:
        """Return the form of the rows that have these variables."""
        self.require_values()
        return self.form(self.arrange(variables))

    def require_values(self) -> None:
        if free := self._free():
            raise InvalidCovarianceError(
                f"{self!r} has no value for {' and '.join(free)}, and V's parameters are "
                "estimated only by SingularGLS, from all the rows in memory, where V is described "
                "by columns alone. Give each a value."
            )

    def bind(self, rows: Rows) -> tuple[Form, Ints | None]:
        family, variables = self.applied_to(rows)
        return family.covariance(variables), None

    def _with(self: D, **values: object) -> D:
        """Return the description with other values for some parameters or settings."""
        parameters = {k: values.pop(k, v) for k, v in self._parameters.items()}
        return self._changed(_parameters=parameters, _settings={**self._settings, **values})

    def _changed(self: D, **attributes: object) -> D:
        twin = copy.copy(self)
        vars(twin).update(attributes)
        return twin

    def without_columns(self: D) -> D:
        """Return the description less the variables that came as values, not as names."""
        items = self._sources.items()
        return self._changed(
            _sources={k: tuple(s if isinstance(s, str) else ... for s in v) for k, v in items}
        )

    @property
    def is_named(self) -> bool:
        """Whether every variable is the name of a column or index level."""
        return all(isinstance(s, str) for own in self._sources.values() for s in own)

    def column_names(self) -> list[str]:
        """Return the columns and index levels that the description reads."""
        return [s for own in self._sources.values() for s in own if isinstance(s, str)]

    def titles(self, prefix: str = "") -> dict[str, str]:
        """Return what messages call each column of groups or levels, by its tag."""
        return {
            tag_of(prefix + key, j): repr(source)
            if isinstance(source, str)
            else key.rpartition(".")[2]
            for key, own in self._sources.items()
            if key != "time"
            for j, source in enumerate(own)
        }

    def agrees_with(self, model: "AnyFamily") -> bool:
        """Say whether this is a model's description, with at most other values for its variables.

        A parameter or setting that is None here takes the model's value.
        """
        ours, theirs = ({**d._parameters, **d._settings} for d in (self, model))
        return (
            type(self) is type(model)
            and self._sources.keys() == model._sources.keys()
            and all(value is None or _same(value, theirs.get(k)) for k, value in ours.items())
        )

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"{type(self).__name__} cannot be changed. Make a new one.")

    def __getattr__(self, name: str) -> object:
        """Return a copy of the parameter, setting or variable that has this name."""
        if not name.startswith("_"):
            # The correlation of a product comes last, and has the say in a name that both have.
            for part in reversed(self._parts().values()):
                if name in part._arguments():
                    return getattr(part, name)
            if name in self._arguments():
                return self._argument(name)
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}.")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._arguments()]

    def _arguments(self) -> list[str]:
        names = [*self._parameters, *self._settings, *self._sources, *self._unused]
        inner = [name for part in self._parts().values() for name in part._arguments()]
        return [name for name in names + inner if name.isidentifier() and name[0] != "_"]

    def _argument(self, name: str) -> object:
        if name in self._sources:
            own = [None if source is ... else copy.copy(source) for source in self._sources[name]]
            return own if len(own) > 1 else own[0]
        value = copy.deepcopy({**self._settings, **self._parameters}.get(name))
        levels = self._settings.get("_labels")
        if levels is None or not isinstance(value, np.ndarray):
            return value
        return (
            pd.DataFrame(value, levels, levels)
            if value.ndim == 2
            else pd.Series(value, levels, name=name)
        )

    def _overview(self) -> Overview:
        shown = {}
        for role, own in self._sources.items():
            names = [source for source in own if isinstance(source, str)]
            named = len(names) == len(own) < 9
            shown[role] = repr(names if len(names) > 1 else names[0]) if named else "..."
        unknown = self._estimated if self.is_provisional else []
        for name, value in {**self._settings, **self._parameters}.items():
            is_unset = value is None and name in self._settings
            if not (name.startswith("_") or is_unset):
                small = np.ndim(value) < 2 and np.size(value) < 7
                shown[name] = repr(np.asarray(value).tolist()) if small else "..."
        shown |= {name: "None" for name in unknown if name in shown}
        arrays = (self._argument(name) for name in self._parameters if name not in unknown)
        tables = (
            pd.DataFrame(a)
            for a in arrays
            if getattr(a, "ndim", 0) == 2 or isinstance(a, pd.Series)
        )
        return Overview(type(self).__name__, shown, next(tables, None))


#: A description of any kind.
AnyFamily: TypeAlias = Family[Any]


def number_in(value: object, name: str, low: float, high: float, allowed: str) -> float | None:
    """Check that a parameter is None, or a finite number from `low` to `high`."""
    value = value[()] if isinstance(value, np.ndarray) else value
    if value is None:
        return None
    if not (isinstance(value, Real) and low <= float(value) <= high and np.isfinite(float(value))):
        shown = float(value) if isinstance(value, Real) else value
        raise InvalidCovarianceError(f"{name} is {shown!r}. Give {allowed}.")
    return float(value)


def required(variable: Variable, role: str) -> Variable:
    """Return a variable without which a description means nothing."""
    if variable is None:
        raise TypeError(f"{role} is None. Give a column's name, or an entry for each row.")
    return variable


def _same(ours: object, theirs: object) -> bool:
    if isinstance(ours, Family):
        return isinstance(theirs, Family) and ours.agrees_with(theirs)
    if isinstance(ours, pd.Index):
        return ours.equals(theirs)
    return np.array_equal(np.asarray(ours), np.asarray(theirs))
