"""`Stratified`.

Its first part is V as the user gave it, which reads the rows for all. Once the levels are known,
each has a copy of that as a further part, and an entry of `variances` that multiplies it. A copy
whose own parameters are variances takes its factor into those, and has the entry 1.
"""

import inspect
import operator
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..aliases import Variable
from ..core.reduced import FIXED
from ..covariance.direct_sum import direct_sum
from ..covariance.form import Form
from ..covariance.scaled import scaled
from ..data.levels import levels_for
from ..data.row_variables import Key, RowVariables, Sources, role_of
from ..data.rows import Rows
from ..display import Overview
from ..errors import InvalidCovarianceError
from ..immutable import changed
from ..linalg.arrays import Floats, Ints
from ..messages import listing
from .accident import Accident
from .arguments import GivenVariable, given_as, parameter, required, shown, variables_of
from .base import AnyFamily, Family, Pilot
from .effects import StratumEffects, TermEffects, stacked
from .known_matrix import KnownMatrix
from .ranges import NEAR_ZERO, Coordinate, Reported, quiet_log
from .space import Scale, Space, Strata, Stratum, cuts_of

#: For each level, its rows and what its copy of V makes of them, which is None for no rows.
_Arranged = list[tuple[Ints, object]]

_IN_LEVEL = "In the level {} of by: {}"


@dataclass(eq=False, repr=False, kw_only=True)
class Stratified(Family[_Arranged]):
    """A V with its own parameters and variance in each level of a variable, as SAS's ``GROUP=``.

    Parameters
    ----------
    V : description
        Any V that is described by columns, such as `ARMA`, `Unstructured`, `Grouped` or a
        product. What it leaves free is estimated in each level, and what it gives holds in all.
    by : str or array_like
        The level of each row. Rows of different levels are uncorrelated, and each of V's groups
        lies within one level. If V has no groups, the levels are its groups.

    Notes
    -----
    `V_params` has V's names with the level in brackets, such as ``ar1[TRT]``. If V has no variances
    among its parameters, each level also has one, such as ``var[TRT]``.

    Shares may add up in some levels and not in others. New rows must be of a level that was fitted,
    and ``refit`` forgets one that has lost its rows.

    Examples
    --------
    >>> from sm_singular import Exchangeable, Stratified
    >>> Stratified(Exchangeable("patient"), "arm")
    Stratified(Exchangeable(groups='patient', rho=None), by='arm')
    """

    kind = "stratified"
    variances: Floats | None = parameter()
    _levels: pd.Index | None = None

    def __init__(self, V: AnyFamily, by: Variable) -> None:
        if not isinstance(V, Family):
            raise TypeError(
                "Stratified takes a V that is described by columns, such as ARMA or Unstructured, "
                f"and got {type(V).__name__}. For a variance in each level around any other V, or "
                "around none, use Variances(by) * V or Variances(by)."
            )
        sources = variables_of(strata=required(by, "by"))
        if len(sources["strata"]) > 1 or _has_strata(V):
            raise InvalidCovarianceError(
                "Stratified takes one column as by, and a V that is not stratified. For the "
                "combinations of several columns, make a column of those."
            )
        self.variances = None
        super().__init__(_sources=sources, _parts=(_with_groups(V, sources["strata"]),))

    @property
    def V(self) -> AnyFamily:
        """The covariance within each level, as it was given."""
        return self._parts[0]

    @property
    def by(self) -> Variable:
        """The level of each row, or the column that holds it."""
        return given_as(self._sources["strata"])

    # The parts.

    def _numbered(self) -> Iterable[tuple[None, AnyFamily]]:
        return [(None, self.V)]

    def _each(self, variables: RowVariables) -> Iterator[tuple[AnyFamily, RowVariables]]:
        own = (variables.take(rows) for rows in self._rows(variables))
        return zip(self._parts, [variables, *own], strict=True)

    def _beside(self, other: AnyFamily) -> Iterable[tuple[AnyFamily, AnyFamily]]:
        return ((part, other._parts[0]) for part in self._parts)

    def _with_strata(self, parts: Iterable[AnyFamily], variances: Floats | None) -> "Stratified":
        return changed(self, _parts=(self.V, *parts), variances=variances)

    def is_like(self, other: AnyFamily) -> bool:
        return isinstance(other, Stratified) and self.V.is_like(other.V)

    def learn_more(self, rows: Rows) -> "Stratified":
        return self._with_parts([self.V.learn_more(rows), *self._parts[1:]])

    def normalised(self) -> "Stratified":
        return self

    def settled(self) -> "Stratified":
        # V itself is never estimated, and so goes on showing None for its free parameters.
        own = self._with_strata((part.settled() for part in self._parts[1:]), self.variances)
        return changed(own, _provisional=False)

    @property
    def is_provisional(self) -> bool:
        return self._provisional

    # The levels.

    def learn(self, variables: RowVariables, rows: Rows) -> "Stratified":
        if self._levels is not None:
            return self
        _require_nested(variables)
        levels = levels_for(None, "by", self._sources["strata"][0], variables, rows, "strata")
        learnt = self.V.learn(variables, rows)
        _require_apart(learnt, variables, variables.codes("strata"))
        return changed(self, _parts=(learnt,) * (1 + len(levels)), _levels=levels)

    def _rows(self, variables: RowVariables) -> list[Ints]:
        """Return the rows of each level."""
        levels, values = self._levels, variables.column("strata")
        assert levels is not None
        codes, present = pd.factorize(values)
        codes = levels.astype(object).get_indexer(present.astype(object))[codes]
        if len(new := np.flatnonzero(codes < 0)):
            raise InvalidCovarianceError(
                f"by has the level {listing(values[new].unique())} at {variables.name(new)}, and "
                f"Stratified has estimates only for {listing(levels)}. Fit with rows of that "
                "level, or pass a V for the new rows."
            )
        ends = np.cumsum(np.bincount(codes, minlength=len(levels)))
        return np.split(np.argsort(codes, kind="stable"), ends[:-1])

    def adapted(self, variables: RowVariables) -> "Stratified":
        assert self._levels is not None
        kept = np.array([len(rows) > 0 for rows in self._rows(variables)])
        variances = None if self.variances is None else self.variances[kept]
        own = self._with_strata(compress(self._parts[1:], kept), variances)
        return Family.adapted(changed(own, _levels=self._levels[kept]), variables)

    # The covariance.

    def arrange(self, variables: RowVariables) -> _Arranged:
        _require_nested(variables)
        pairs = zip(self._parts[1:], self._rows(variables), strict=True)
        return [(at, part.arrange(variables.take(at)) if len(at) else None) for part, at in pairs]

    def form(self, arranged: _Arranged) -> Form:
        assert self.variances is not None
        each = zip(self._parts[1:], self.variances, arranged, strict=True)
        return direct_sum(
            (rows, _times(part.form(own), variance))
            for part, variance, (rows, own) in each
            if len(rows)
        )

    def random_effects(self, variables: RowVariables, scales: Floats) -> dict[str, TermEffects]:
        assert self.variances is not None and self._levels is not None
        rows, deviations = self._rows(variables), np.sqrt(self.variances)
        found = [
            StratumEffects(
                level, at, size, part.random_effects(variables.take(at), size * scales[at])
            )
            for level, at, size, part in zip(
                self._levels, rows, deviations, self._parts[1:], strict=True
            )
            if len(at)
        ]
        return {title: stacked(found, title) for title in found[0].terms}

    # The free parameters.

    def provisional(self, variables: RowVariables) -> "Stratified":
        return changed(self, variances=np.ones(len(self._parts) - 1))

    def parameters(self, arranged: _Arranged, pilot: Pilot) -> Space["Stratified"]:
        assert self._levels is not None
        levels, support = list[_Level](), self

        def put(number: int, part: AnyFamily) -> Stratified:
            """Return V with a part in place, and the earlier ones on their supports."""
            return support._with_parts([*support._parts[:number], part, *self._parts[number + 1 :]])

        for number, (label, (rows, own)) in enumerate(zip(self._levels, arranged, strict=True), 1):
            its = pilot.for_stratum(rows, partial(put, number))
            levels.append(_Level.of(label, self._parts[number], rows, own, its))
            if (singular := levels[-1].stratum.space.support) is not None:
                support = put(number, singular)
        if all(own.is_scaled for own in levels):
            # One holds the scale: that whose variance is the least likely to be zero.
            i = int(np.argmax([np.square(pilot.residuals[rows]).sum() for rows, _ in arranged]))
            levels[i] = levels[i]._replace(stratum=levels[i].stratum._replace(moves=False))
        return self._space(levels, None if support is self else support)

    def _space(self, levels: list["_Level"], support: "Stratified | None") -> Space["Stratified"]:
        strata, cuts = [own.stratum for own in levels], cuts_of(levels)
        holders = [i for i, own in enumerate(levels) if own.is_scaled and not own.stratum.moves]

        def values(family: Stratified) -> Iterator[tuple[_Level, AnyFamily, float]]:
            assert family.variances is not None
            return zip(levels, family._parts[1:], family.variances, strict=True)

        def at(point: Floats, scale: float) -> Stratified:
            found = [own.at(point[cut], scale) for own, cut in zip(levels, cuts, strict=True)]
            return self._with_strata((part for part, _ in found), np.array([v for _, v in found]))

        def report(family: Stratified) -> list[Reported]:
            return [entry for own, part, v in values(family) for entry in own.report(part, v)]

        def locate(family: Stratified) -> Floats:
            found = [own.locate(part, variance) for own, part, variance in values(family)]
            shift = sum(found[i][0] for i in holders)
            pairs = zip(strata, found, strict=True)
            return np.concatenate([np.append([log - shift] * s.moves, z) for s, (log, z) in pairs])

        def recentred(point: Floats) -> Space[Stratified] | None:
            others = [own.recentred(point[cut]) for own, cut in zip(levels, cuts, strict=True)]
            return None if all(map(operator.is_, others, levels)) else self._space(others, support)

        # The strata take their starts in step, since all their combinations would be too many.
        count = max(len(own.space.starts) for own in strata)
        otherwise = strata[0].space.scale if self.scale_is_known else Scale.SEARCHED
        return Space(
            [entry for own in levels for entry in own.coordinates()],
            np.hstack([own.starts(count) for own in levels]),
            at,
            report,
            locate,
            Scale.IN_V if holders else otherwise,
            max(own.space.tries for own in strata),
            support,
            Strata(strata, cuts),
            recentred,
            strata[0].space.as_lme4,
        )

    # What users are told.

    def accidents(self) -> list[Accident]:
        found = [own for part in self._parts[1:] for own in part.accidents()]
        is_zero = np.asarray(self.variances) == 0
        if self._levels is not None and is_zero.any():
            levels = listing(self._levels[is_zero])
            cause = f"the variance in {levels} is estimated as 0, as with one row or tied values"
            found.append(Accident(cause, "Merge such a level with another.", FIXED))
        return list({(own.cause, own.kind): own for own in found}.values())

    def notes(self) -> list[str]:
        return list(dict.fromkeys(note for part in self._parts[1:] for note in part.notes()))

    def _overview(self) -> Overview:
        return Overview("Stratified", {"V": repr(self.V), "by": shown(self._sources["strata"])})

    def __repr__(self) -> str:
        return "Stratified({V}, by={by})".format(**self._overview().values)


class _Level(NamedTuple):
    """One level in the search."""

    label: object
    stratum: Stratum
    #: Whether it has a factor to estimate, and whether V's parameters take a factor up.
    is_scaled: bool
    takes_factor: bool

    @classmethod
    def of(
        cls, label: object, part: AnyFamily, rows: Ints, arranged: object, pilot: Pilot
    ) -> "_Level":
        try:
            space = part.parameters(arranged, pilot) if part.is_estimated else part.space()
        except ValueError as error:
            raise type(error)(_IN_LEVEL.format(listing([label]), error)) from None
        once, twice = (space.at(space.starts[0], scale) for scale in (1.0, 2.0))
        is_scaled = space.scale is not Scale.SEARCHED and not part.scale_is_known
        first = float(np.mean(pilot.residuals**2)) / _size(once, arranged) if is_scaled else 1.0
        stratum = Stratum(rows, space, arranged, first or 1.0, is_scaled)
        return cls(label, stratum, is_scaled, space.report(once) != space.report(twice))

    def coordinates(self) -> list[Coordinate]:
        factor = Coordinate("var", -NEAR_ZERO, NEAR_ZERO, (not self.takes_factor, False))
        return [
            own._replace(
                name=f"{own.name}[{self.label}]",
                refusal=own.refusal and _IN_LEVEL.format(listing([self.label]), own.refusal),
            )
            for own in [factor] * self.stratum.moves + self.stratum.space.coordinates
        ]

    def starts(self, count: int) -> Floats:
        own = self.stratum.space.starts.take(np.arange(count), axis=0, mode="wrap")
        return np.hstack([np.zeros((count, int(self.stratum.moves))), own])

    def at(self, point: Floats, scale: float) -> tuple[AnyFamily, float]:
        """Return the level's copy of V, and its entry of `variances`."""
        space, factor = self.stratum.space, scale * self.stratum.factor(point)
        if self.takes_factor or not self.is_scaled:
            return space.at(point[self.stratum.moves :], factor), 1.0
        return space.at(point[self.stratum.moves :], 1.0), factor

    def locate(self, part: AnyFamily, variance: float) -> tuple[float, Floats]:
        """Return the logarithm of the factor over that at the start, and V's point."""
        _, space, arranged, first, _ = self.stratum
        point = space.locate(part)
        if self.takes_factor and self.is_scaled and not np.isnan(point).any():
            variance = _size(part, arranged) / _size(space.at(point, 1.0), arranged)
        return float(quiet_log(variance / first)), point

    def report(self, part: AnyFamily, variance: float) -> list[Reported]:
        has_variance = self.is_scaled and not self.takes_factor
        own = [Reported("var", variance, 0.0)] * has_variance + self.stratum.space.report(part)
        return [entry._replace(name=f"{entry.name}[{self.label}]") for entry in own]

    def recentred(self, point: Floats) -> "_Level":
        space = self.stratum.space.recentred(point[self.stratum.moves :])
        return self if space is None else self._replace(stratum=self.stratum._replace(space=space))


def _size(family: AnyFamily, arranged: object) -> float:
    """Return the mean of the rows' finite variances."""
    variances = family.form(arranged).diagonal()
    return float(np.mean(variances[variances < np.inf])) or 1.0


def _times(form: Form, variance: float) -> Form:
    return form if variance == 1 else scaled(form, np.full(form.n, variance))


def _has_strata(family: AnyFamily) -> bool:
    return isinstance(family, Stratified) or any(map(_has_strata, family._parts))


def _with_groups(V: AnyFamily, strata: Sources) -> AnyFamily:
    """Give the levels as groups to a V that takes groups and has none, as one series would."""
    if V.group_sources is not None:
        return V
    if isinstance(inspect.getattr_static(V, "groups", None), GivenVariable):
        return changed(V, _sources={**V._sources, "groups": strata})
    shared = [part for number, part in V._numbered() if number is None]
    return V._with_parts(_with_groups(p, strata) if p in shared else p for p in V._parts)


def _require_apart(family: AnyFamily, variables: RowVariables, strata: Ints) -> None:
    """Refuse a known matrix that correlates two levels, since that would be lost."""
    if (
        isinstance(family, KnownMatrix)
        and (pairs := next(family.arrange(variables).ties(strata), None)) is not None
    ):
        raise InvalidCovarianceError(
            f"V's matrix correlates {variables.name(pairs[0])}, which have different levels of by. "
            "Under Stratified the levels are uncorrelated. If that is meant, set such entries to 0."
        )
    for part, own in family._each(variables):
        _require_apart(part, own, strata)


def _require_nested(variables: RowVariables) -> None:
    """Refuse a group with rows in two levels, whose correlation would be lost."""
    keys: list[Key] = [key for key in variables.columns if role_of(key) == "groups"]
    strata = variables.codes("strata")
    # A V's own groups hold those of its parts.
    for key in [key for key in keys if key == "groups"] or keys:
        groups = variables.codes(key)
        firsts = np.unique(groups, return_index=True)[1][groups]
        if len(wrong := np.flatnonzero(strata != strata[firsts])):
            rows = np.array([firsts[wrong[0]], wrong[0]])
            group = variables.with_role("groups", *variables.columns[key]).label("groups", rows[0])
            raise InvalidCovarianceError(
                f"Group {group} has both the levels {listing(variables.column('strata')[rows])} of "
                f"by, at {variables.name(rows)}. Under Stratified a group lies within one level. "
                "Correct by; or add it to groups, if the levels number their groups alike; or use "
                "Variances(by) * V, if only the variances differ."
            )
