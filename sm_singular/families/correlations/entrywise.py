"""``A * B``: the entrywise product of correlations, such as those along a field's rows and columns.

Alone, a factor would give all the rows at one of its times one error. So it meets each time, site
or level just once, and the product tells the rows apart.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd

from ...covariance.dense.pairwise import Grouping
from ...covariance.form import Form
from ...covariance.structured.entrywise import Crossing, entrywise
from ...data.row_variables import RowVariables, Sources, role_of
from ...data.rows import Rows
from ...display import Overview
from ...errors import InvalidCovarianceError
from ...linalg.arrays import Floats, Ints
from ..accident import Accident
from ..base import AnyFamily, Family, Pilot
from ..ranges import Reported
from ..space import Scale, Space
from .exchangeable import Exchangeable
from .serial import Serial
from .spatial import Spatial
from .unstructured import Unstructured

E = TypeVar("E", bound="Entrywise")


class Factors(NamedTuple):
    """Each factor on its own sites, the first row at each of those, and how the rows cross them."""

    arranged: list[object]
    first_rows: list[Ints]
    crossing: Crossing
    variables: RowVariables


@dataclass(eq=False, repr=False, kw_only=True)
class Entrywise(Family[Factors]):
    """The product of its parts. Rows are uncorrelated if they differ in any part's groups.

    `Exchangeable` and a nugget lower the correlation of any two rows, even at one site. Of two
    estimated `Unstructured` blocks, the second has a first variance of 1.
    """

    kind = "entrywise"

    @classmethod
    def of(cls, *operands: object) -> "Entrywise | None":
        """Return the product, or None unless all are correlations."""
        parts: list[AnyFamily] = []
        for own in operands:
            if not isinstance(own, (Entrywise, Exchangeable, Serial, Spatial, Unstructured)):
                return None
            parts += own._parts if isinstance(own, Entrywise) else [own]
        return cls(_parts=tuple(parts))

    @property
    def group_sources(self) -> Sources | None:
        return tuple(source for part in self._parts for source in part.group_sources or ()) or None

    def read(self, rows: Rows) -> RowVariables:
        variables = super().read(rows)
        groups = [c for _, own in self._each(variables) for c in own.columns.get("groups", ())]
        return variables.with_role("groups", *groups) if groups else variables

    # The covariance.

    def arrange(self, variables: RowVariables) -> Factors:
        arranged, first_rows, sites = [], [], []
        for part, own in self._each(variables):
            roles = (key for key in own.columns if isinstance(key, str))
            sites.append(own.codes(*roles) if _shares_errors(part) else np.arange(own.n))
            first_rows.append(np.unique(sites[-1], return_index=True)[1])
            arranged.append(part.arrange(own.take(first_rows[-1])))
        if self._has_levels and all(map(_shares_errors, self._parts)):
            self._refuse_repeats(variables)
        kinds = variables.codes(*(key for key in variables.columns if role_of(key) != "groups"))
        crossing = Crossing(Grouping(variables.codes("groups"), kinds), sites)
        return Factors(arranged, first_rows, crossing, variables)

    @property
    def _has_levels(self) -> bool:
        return any(isinstance(part, Unstructured) for part in self._parts)

    def _refuse_repeats(self, variables: RowVariables) -> None:
        cells = variables.codes(*variables.columns)
        if (again := np.bincount(cells) > 1).any():
            raise InvalidCovarianceError(
                f"{self!r} cannot tell {variables.name(np.flatnonzero(cells == again.argmax()))} "
                "apart. With Unstructured, a group has one row for each cell: correct the data, "
                "or add what tells the rows apart to groups."
            )

    def form(self, arranged: Factors) -> Form:
        pairs = zip(self._parts, arranged.arranged, strict=True)
        return entrywise([part.form(own) for part, own in pairs], arranged.crossing)

    # The free parameters.

    def parameters(self: E, arranged: Factors, pilot: Pilot) -> Space[E]:
        return self._joined([self._space_of(i, arranged, pilot) for i in range(len(self._parts))])

    def _space_of(self, number: int, arranged: Factors, pilot: Pilot) -> Space[AnyFamily]:
        part, variables = self._parts[number], arranged.variables
        if not part.is_estimated:
            return part.space()
        own, rows = arranged.arranged[number], arranged.first_rows[number]
        if isinstance(part, Unstructured):
            # Its block shows in the rows that agree in all but their levels.
            levels = variables.part(number).codes("by")
            lines = variables.codes(*(key for key in variables.columns if key != (number, "by")))
            turns = pd.Series(levels).groupby([lines, levels]).cumcount()
            grouped = variables.part(number).with_role("groups", pd.Index(lines), pd.Index(turns))
            own, rows = part.arrange(grouped), np.arange(variables.n)
        return part.parameters(own, cast(Pilot, _FactorPilot(pilot, self, number, rows)))

    def with_factor(self: E, number: int, factor: AnyFamily) -> E:
        """Return the product with another in the place of one factor."""
        return self._with_parts(factor if i == number else own for i, own in enumerate(self._parts))

    def _joined(self: E, spaces: list[Space[AnyFamily]]) -> Space[E]:
        """Return the space of the product. The first factor that has variances takes the scale."""
        cuts = np.cumsum([len(own.coordinates) for own in spaces])[:-1]
        scaled = [own for own in spaces if own.scale is Scale.IN_V]
        labels = self._labels()

        def factor_at(own: Space[AnyFamily], point: Floats, scale: float) -> AnyFamily:
            if own in scaled[1:]:
                # As in SAS, its first variance is 1.
                scale = 1 / own.report(own.at(point, 1.0))[0].value
            return own.at(point, scale)

        def at(point: Floats, scale: float) -> E:
            pairs = zip(spaces, np.split(point, cuts), strict=True)
            return self._with_parts(factor_at(own, values, scale) for own, values in pairs)

        def report(family: E) -> list[Reported]:
            return [
                entry._replace(name=_labelled(entry.name, label))
                for own, part, label in zip(spaces, family._parts, labels, strict=True)
                for entry in own.report(part)
            ]

        def locate(family: E) -> Floats:
            pairs = zip(spaces, family._parts, strict=True)
            return np.concatenate([own.locate(part) for own, part in pairs])

        def recentred(point: Floats) -> Space[E] | None:
            pairs = zip(spaces, np.split(point, cuts), strict=True)
            better = [own.recentred(values) or own for own, values in pairs]
            return None if better == spaces else self._joined(better)

        coordinates = [
            each._replace(name=_labelled(each.name, label))
            for own, label in zip(spaces, labels, strict=True)
            for each in own.coordinates
        ]
        # Each factor's best values depend little on the others', so the grids go side by side.
        turns = np.arange(max(len(own.starts) for own in spaces))
        starts = np.hstack([own.starts[turns % len(own.starts)] for own in spaces])
        supports = [own.support or part for own, part in zip(spaces, self._parts, strict=True)]
        return Space(
            coordinates,
            starts,
            at,
            report,
            locate,
            Scale.IN_V if scaled else Scale.BESIDE_V,
            max(own.tries for own in spaces),
            self._with_parts(supports) if any(own.support for own in spaces) else None,
            recentred=recentred,
        )

    def _labels(self) -> list[str]:
        """Return what tells each factor's parameters from those of a like factor, if any."""
        kinds = [Serial if isinstance(part, Serial) else type(part) for part in self._parts]
        names = []
        for part in self._parts:
            sources = next(iter(part._sources.values()), ())
            names.append(", ".join(source for source in sources if isinstance(source, str)))
        if not all(names) or len(set(names)) < len(names):
            names = [f"factor {i + 1}" for i in range(len(names))]
        return [name * (kinds.count(kind) > 1) for name, kind in zip(names, kinds, strict=True)]

    # What users are told.

    def accidents(self) -> list[Accident]:
        # Each factor alone repeats its times or sites, which is the very point of a product.
        found = [each for each in super().accidents() if each.at_limit or each.may_recur]
        is_meant = any(getattr(part, "repeats", None) for part in self._parts)
        if is_meant or self._has_levels or not all(map(_shares_errors, self._parts)):
            return found
        cause = "rows have the same time or site in each factor of V, and so the same error"
        cure = "Correct them, or name separate trials by groups=. If it is meant, give a factor"
        return [*found, Accident(cause, f"{cure} repeats='exact'.")]

    def _overview(self) -> Overview:
        factors = {f"factor {i + 1}": repr(part) for i, part in enumerate(self._parts)}
        return Overview("Entrywise product", factors)

    def __repr__(self) -> str:
        return " * ".join(map(repr, self._parts))


def _shares_errors(factor: AnyFamily) -> bool:
    """Say whether rows that agree in a factor's variables are one to it, at any estimate."""
    if isinstance(factor, Spatial):
        return factor.as_given().nugget == 0
    return not isinstance(factor, Exchangeable)


def _labelled(name: str, label: str) -> str:
    """Return a name such as ``ar1(row)`` or ``var(trait: height)``."""
    if not label:
        return name
    return name.replace("(", f"({label}: ", 1) if "(" in name else f"{name}({label})"


@dataclass(frozen=True, eq=False)
class _FactorPilot:
    """The product's pilot, as a factor that has met just some `rows` must see it."""

    whole: Pilot
    product: Entrywise
    number: int
    rows: Ints

    @property
    def residuals(self) -> Floats:
        return self.whole.residuals[self.rows]

    def block_root(
        self, grouping: Grouping, title: str, refusal: str, under: Callable[[Floats], AnyFamily]
    ) -> Floats:
        def product(block: Floats) -> AnyFamily:
            return self.product.with_factor(self.number, under(block))

        return self.whole.block_root(grouping, title, refusal, product)

    def __getattr__(self, name: str) -> object:
        return getattr(self.whole, name)
