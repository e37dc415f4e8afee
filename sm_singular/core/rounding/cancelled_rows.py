"""The exact relations of a model that are open to doubt, measured for the rules to judge."""

from dataclasses import dataclass

import numpy as np

from ...linalg.arrays import Flags, Floats, Ints
from ...linalg.echelon import echelon
from ...linalg.triangles import column_norms, positive
from ...tolerances import CLEAR, COLUMN_NOISE, NULL_SPACE_LIMIT
from ..augmented import ONES
from ..reduced import CANCELLED, CONSTRAINT, FIXED
from ..structure import Cause, Doubt, Structure
from .evidence import Evidence
from .strength import Gauge, best_gauge

# A column is named if its part in a direction is this share of the largest.
_NAMED = 0.1


def free_directions(structure: Structure, columns: Ints) -> Floats:
    """Return the directions, in some basis columns, that no fixed row or constraint holds."""
    reduced, at = structure.reduced, structure.basis[columns]
    keys = reduced.keys((FIXED, CONSTRAINT))
    null: Floats = np.eye(len(at))
    if keys:
        tiers = [reduced.triangles[key][:, at] for key in keys]
        null = echelon(tiers, reduced.noise_of(keys)[:, at], structure.design.units[at]).null
    directions = np.zeros((len(structure.basis), null.shape[1]))
    directions[columns] = null
    return directions


@dataclass(frozen=True)
class Measured:
    """Some relations, from the strongest down. A mask selects among them."""

    #: A column of coefficients for each, orthonormal in the gauge's design.
    directions: Floats
    #: See `strength`.
    sizes: Floats
    #: The number of exact rows that carry each.
    rows: Floats
    #: These two: the size and the strength that each would have if all blocks were like those
    #: rows'.
    carried: Floats
    strengths: Floats

    def __getitem__(self, chosen: Flags) -> "Measured":
        return Measured(*(field[..., chosen] for field in vars(self).values()))


class CancelledRows:
    """The exact rows of the singular blocks, which hold `count` relations along `free` directions.

    The `given` structure believes them all.
    """

    def __init__(self, given: Structure, evidence: Evidence, free: Floats, count: int) -> None:
        self.given, self.evidence, self.free = given, evidence, free
        reduced, basis = given.reduced, given.basis
        own = self.gauge = Gauge.in_own_units(reduced, basis, evidence.exact_rows)
        #: The root mean square of each column of ``[X 1 y]`` in those blocks, by the gauge.
        own_terms = self.terms = evidence.sizes / positive(evidence.sizes[ONES])
        if evidence.outside is not None:
            self.gauge = best_gauge(own, Gauge.in_deviations(reduced, basis, evidence), free, count)
        if self.gauge is not own:
            self.terms = evidence.sizes / evidence.rows**0.5
        keys = reduced.keys((CANCELLED,))
        noise = column_norms(reduced.noise_of(keys)) / evidence.exact_rows**0.5
        sure = are_clear_of_error_in_v(column_norms(own.outside), noise, own_terms)
        #: Which basis columns hold whole numbers, and so have relations that are not in doubt.
        self.whole = (evidence.digits.whole & sure)[basis]
        #: For each basis column, the number of exact rows in which it has most of its length.
        self.carriers = carrying_rows(evidence)[basis]

    def along(self, within: Floats) -> Measured:
        """Measure the relations `within` some directions."""
        sizes, directions = self.gauge.sizes(within)
        parts = self._parts(directions)
        rows = np.maximum(self.carriers @ (parts / positive(column_norms(parts))) ** 2, 1.0)
        carried = sizes * np.sqrt(self.evidence.exact_rows / rows)
        strengths = carried * (self.evidence.exact_rows / self.evidence.rows) ** 0.5
        return Measured(directions, sizes, rows, carried, strengths)

    def of_whole_numbers(self) -> Floats:
        """Return the free directions that lie in the columns of whole numbers."""
        return free_directions(self.given, np.flatnonzero(self.whole))

    def named(self, directions: Floats) -> Flags:
        """Say which basis columns make up the relations along some directions."""
        parts = self._parts(directions)
        return np.asarray((parts >= _NAMED * parts.max(axis=0)).any(axis=1))

    def doubt(self, cause: Cause, directions: Floats) -> tuple[Doubt, ...]:
        """Record a judgement of the relations along some directions, if there are any."""
        if directions.size == 0:
            return ()
        found = self.along(directions)
        columns = np.sort(self.given.basis[self.named(found.directions)])
        return (Doubt(cause, columns, found.strengths.max(), found.strengths.min()),)

    def _parts(self, directions: Floats) -> Floats:
        """Return the length of each basis column's term in the exact rows, by direction."""
        return np.abs(directions) * column_norms(self.gauge.outside[:, self.given.basis])[:, None]


def are_clear_of_error_in_v(outside: Floats, noise: Floats, terms: Floats) -> Flags:
    """Whole numbers are exact, but their relations are no surer than V's null space.

    So that must be accurate, or the column must lie further `outside` than any error in V puts it.
    """
    return (noise <= CLEAR**2 * COLUMN_NOISE * terms) | (outside > NULL_SPACE_LIMIT * terms)


def carrying_rows(evidence: Evidence) -> Floats:
    """Rounding is spread over all the exact rows. A true relation may lie in a few of them."""
    return np.where(evidence.carried > evidence.traces, evidence.carriers, evidence.exact_rows)
