"""First and second differences that stay within bounds."""

from functools import cached_property

import numpy as np

from ...linalg.arrays import Floats, Ints


class Stencil:
    """Two points along each of the `moving` coordinates, and two along each pair of those.

    They lie on both sides of the `point`, or next to a bound both on the inner side. The
    differences take what a function has gained since the point itself.
    """

    def __init__(self, point: Floats, moving: Ints, steps: Floats, low: Floats, high: Floats):
        self.point, self.moving = point, moving
        at, steps = point[moving], steps[moving]
        self._up = np.where(at + steps <= high[moving], steps, -2 * steps)
        self._down = np.where(at - steps >= low[moving], -steps, 2 * steps)

    def within(self, cut: slice) -> "Stencil":
        """Return the stencil of a function of some consecutive coordinates."""
        inside = (cut.start <= self.moving) & (self.moving < cut.stop)
        own = object.__new__(Stencil)
        own.point, own.moving = self.point[cut], self.moving[inside] - cut.start
        own._up, own._down = self._up[inside], self._down[inside]
        return own

    @cached_property
    def _shifts(self) -> Floats:
        count = len(self.moving)
        shifts = np.zeros((2, count, len(self.point)))
        shifts[:, np.arange(count), self.moving] = self._up, self._down
        return shifts

    @cached_property
    def _pairs(self) -> tuple[Ints, ...]:
        return np.tri(len(self.moving), k=-1).nonzero()

    def along_axes(self) -> Floats:
        """Return the points that differ in one coordinate, as rows."""
        return self.point + np.concatenate(self._shifts)

    def along_pairs(self) -> Floats:
        """Return those that differ in two."""
        i, j = self._pairs
        return self.point + np.concatenate(self._shifts[:, i] + self._shifts[:, j])

    def first(self, gains: Floats) -> Floats:
        """Return a derivative for each moving coordinate, from the gains `along_axes`."""
        up, down, count = self._up, self._down, len(self.moving)
        return ((gains[:count].T * (down / up) - gains[count:].T * (up / down)) / (down - up)).T

    def second(self, gains: Floats, in_pairs: Floats) -> Floats:
        """Return the Hessian of one number, from its gains along the axes and the pairs."""
        (i, j), shifts = self._pairs, np.array([self._up, self._down])
        gains = gains.reshape(shifts.shape)
        slopes = gains / shifts
        hessian = np.diag(2 * (slopes[0] - slopes[1]) / (self._up - self._down))
        jointly = in_pairs.reshape(2, len(i)) - gains[:, i] - gains[:, j]
        hessian[i, j] = hessian[j, i] = (jointly / (shifts[:, i] * shifts[:, j])).sum(axis=0) / 2
        return hessian
