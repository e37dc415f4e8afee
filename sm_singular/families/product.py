"""Variances around a correlation: ``D**0.5 @ C @ D**0.5``."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ..aliases import CovarianceLike
from ..covariance.dense.blockwise import Blockwise
from ..covariance.form import Form
from ..covariance.scaled import scaled
from ..data.row_variables import RowVariables
from ..data.rows import Rows
from ..display import Overview
from ..linalg.arrays import Floats, Ints
from .base import AnyFamily, Arranged, Family, Pilot
from .binding import Covariance
from .effects import TermEffects
from .known_matrix import KnownMatrix
from .ranges import Reported, all_combinations
from .space import LevelVariances, Scale, Space
from .specification import Specification


class DiagonalFamily(Family[Arranged]):
    """A family of variances, which can be multiplied by any other V."""

    # NumPy and pandas then leave ``matrix * Variances`` to us.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    @abstractmethod
    def diagonal(self, arranged: Arranged) -> Floats:
        """Return the variance of each row."""

    @property
    def correlates(self) -> bool:
        return False

    def form(self, arranged: Arranged) -> Form:
        return Blockwise.of_variances(self.diagonal(arranged))

    def __mul__(self, other: CovarianceLike) -> Specification:
        return Product(_parts=(self, other)) if isinstance(other, Family) else _Around(self, other)

    __rmul__ = __mul__


@dataclass(eq=False, repr=False, kw_only=True)
class Product(Family[tuple[object, object]]):
    """Outer variances around an inner family, whose variables are the product's own."""

    kind = "product"

    @property
    def _outer(self) -> DiagonalFamily[Any]:
        return cast(DiagonalFamily[Any], self._parts[0])

    @property
    def _inner(self) -> AnyFamily:
        return self._parts[1]

    def _numbered(self) -> Iterable[tuple[int | None, AnyFamily]]:
        # Counting down keeps the variances apart from all the parts of the inner family.
        return (_lowest_number(self._inner) - 1, self._outer), (None, self._inner)

    def _factors(self) -> list[AnyFamily]:
        """Return the families that are multiplied, from the innermost out."""
        inner = self._inner
        return [*(inner._factors() if isinstance(inner, Product) else [inner]), self._outer]

    def arrange(self, variables: RowVariables) -> tuple[object, object]:
        outer, inner = (part.arrange(own) for part, own in self._each(variables))
        return outer, inner

    def form(self, arranged: tuple[object, object]) -> Form:
        return scaled(self._inner.form(arranged[1]), self._outer.diagonal(arranged[0]))

    def parameters(self, arranged: tuple[object, object], pilot: Pilot) -> Space["Product"]:
        """The coordinates of the variances come first. The first part that can takes the scale."""
        outer, inner = (
            part.parameters(own, pilot.for_part()) if part.is_estimated else part.space()
            for part, own in zip(self._parts, arranged, strict=True)
        )
        if inner.scale is Scale.SEARCHED:
            raise NotImplementedError(
                f"{self._inner!r} cannot be estimated inside a product. To let only its residual "
                "vary, give it residual=Variances(...)."
            )
        cut, is_scaled = len(outer.coordinates), outer.scale is Scale.IN_V

        def at(point: Floats, scale: float) -> Product:
            within = inner.at(point[cut:], 1.0 if is_scaled else scale)
            return self._with_parts([outer.at(point[:cut], scale), within])

        def report(own: Product) -> list[Reported]:
            first, last = outer.report(own._outer), inner.report(own._inner)
            taken = {entry.name for entry in last}
            first = [e._replace(name=f"outer {e.name}") if e.name in taken else e for e in first]
            return first + last

        def correlation(point: Floats) -> Form:
            return inner.at(point, 1.0).form(arranged[1])

        by_level = outer.structure if isinstance(outer.structure, LevelVariances) else None
        return Space(
            outer.coordinates + inner.coordinates,
            all_combinations([outer.starts, inner.starts]),
            at,
            report,
            lambda own: np.append(outer.locate(own._outer), inner.locate(own._inner)),
            Scale.IN_V if is_scaled else inner.scale,
            inner.tries,
            structure=by_level and by_level._replace(correlation=correlation),
        )

    def random_effects(self, variables: RowVariables, scales: Floats) -> dict[str, TermEffects]:
        variances = self._outer.diagonal(self._outer.arrange(next(self._each(variables))[1]))
        return self._inner.random_effects(variables, scales * np.sqrt(variances))

    def __mul__(self, other: CovarianceLike) -> Specification:
        return self._outer * (self._inner * other)

    __rmul__ = __mul__

    if not TYPE_CHECKING:
        # Users read the arguments of all the parts back. Of those that take an argument and have
        # a value for it, the innermost has the say.

        def __getattr__(self, name: str) -> object:
            parts = [] if name.startswith("_") else [p for p in self._factors() if hasattr(p, name)]
            if not parts:
                raise AttributeError(f"Product has no attribute {name!r}.")
            values = [getattr(part, name) for part in parts if name in vars(type(part))]
            values = values or [getattr(parts[0], name)]
            return next((value for value in values if value is not None), None)

        def __dir__(self) -> set[str]:
            return {*super().__dir__(), *(n for p in self._parts for n in dir(p) if n[0] != "_")}

    def _overview(self) -> Overview:
        return _Around(self._outer, self._inner)._overview()

    def __repr__(self) -> str:
        return repr(_Around(self._outer, self._inner))


def _lowest_number(family: AnyFamily) -> int:
    numbers = (_lowest_number(part) if n is None else n for n, part in family._numbered())
    return min(numbers, default=0)


@dataclass(frozen=True, eq=False, repr=False)
class _Around(Specification):
    """Variances around a V that is no family, and so says nothing of new rows."""

    outer: DiagonalFamily[Any]
    inner: CovarianceLike

    def to_estimate(self) -> Specification:
        if not self.outer.free_names():
            return self
        return Product(_parts=(self.outer, KnownMatrix(_given=self.inner))).to_estimate()

    def column_names(self) -> list[str]:
        return self.outer.column_names() + Covariance(self.inner).column_names()

    def bind(self, rows: Rows) -> tuple[Form, Ints | None]:
        variances = self.outer.bind(rows)[0].diagonal()
        return scaled(Covariance(self.inner).bind(rows), variances), None

    def _overview(self) -> Overview:
        inner = repr(self.inner) if isinstance(self.inner, Specification) else "..."
        return Overview("Variances around V", {"Variances": repr(self.outer), "V": inner})

    def __repr__(self) -> str:
        return " * ".join(map(str, self._overview().values.values()))
