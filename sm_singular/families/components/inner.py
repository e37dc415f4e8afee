"""The parameters inside the terms of a sum, which join those of the terms' variances."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...linalg.arrays import Floats, generic_weights
from ..base import AnyFamily, F
from ..ranges import Reported
from ..space import Scale, Space, consecutive_slices


class Inner(NamedTuple):
    """The family in one term."""

    #: These two: the term's place among the sum's parts, and what the results call it.
    place: int
    title: str
    space: Space[AnyFamily]


def cuts_after(variances: Space[F], inner: Sequence[Inner]) -> list[slice]:
    """Return where each family's coordinates stand, behind those of the variances."""
    counts = (len(own.space.coordinates) for own in inner)
    return consecutive_slices([len(variances.coordinates), *counts])[1:]


def joined(
    variances: Space[F], inner: Sequence[Inner], factor: Callable[[F, int], float]
) -> Space[F]:
    """Return the space of a sum, given that of its variances and the way to each term's `factor`.

    A family keeps a scale of 1. If its parameters are variances, they are reported times the
    factor, and in its place.
    """
    first, cuts = slice(len(variances.coordinates)), cuts_after(variances, inner)
    names = [_names(own.space) for own in inner]
    counts = Counter(name for own in names for name in own)

    def named(name: str, own: Inner) -> str:
        if re.match(r"(var|cov)\(", name):
            return name.replace("(", f"({own.title}: ", 1)
        return f"{own.title}: {name}" if counts[name] > 1 else name

    def at(point: Floats, scale: float) -> F:
        family = variances.at(point[first], scale)
        parts = list(family._parts)
        for own, cut in zip(inner, cuts, strict=True):
            parts[own.place] = parts[own.place]._with_parts([own.space.at(point[cut], 1.0)])
        return family._with_parts(parts)

    def report(family: F) -> list[Reported]:
        entries = variances.report(family)
        for own, is_variance in zip(inner, names, strict=True):
            size = factor(family, own.place)
            if any(is_variance.values()):
                entries = [entry for entry in entries if entry.name != f"var({own.title})"]
            for entry in own.space.report(family._parts[own.place]._parts[0]):
                value = entry.value * size if is_variance[entry.name] else entry.value
                entries.append(entry._replace(name=named(entry.name, own), value=value))
        return entries

    def locate(family: F) -> Floats:
        found = (own.space.locate(family._parts[own.place]._parts[0]) for own in inner)
        return np.concatenate([variances.locate(family), *found])

    # A term's parameters have no effect where its variance is zero.
    coordinates = [
        each._replace(name=named(each.name, own), may_vanish=True)
        for own in inner
        for each in own.space.coordinates
    ]
    return replace(
        variances,
        coordinates=variances.coordinates + coordinates,
        starts=_in_turn([variances.starts, *(own.space.starts for own in inner)]),
        at=at,
        report=report,
        locate=locate,
        tries=max([1, *(own.space.tries for own in inner)]),
    )


def _names(space: Space[AnyFamily]) -> dict[str, bool]:
    """Return the names of a family's parameters, and whether the scale multiplies each."""
    point = space.starts[0]
    if space.scale is not Scale.IN_V:
        return {entry.name: False for entry in space.report(space.at(point, 1.0))}
    # At the start a covariance may be zero.
    point = point + generic_weights(len(point)) / 100
    once, twice = (space.report(space.at(point, scale)) for scale in (1.0, 2.0))
    return {a.name: a.value != b.value for a, b in zip(once, twice, strict=True)}


def _in_turn(grids: list[Floats]) -> Floats:
    """Return the points of each grid beside the first points of the others."""
    firsts = [grid[0] for grid in grids]
    others = [
        [*firsts[:i], row, *firsts[i + 1 :]] for i, own in enumerate(grids) for row in own[1:]
    ]
    return np.array([np.concatenate(parts) for parts in [firsts, *others]])
