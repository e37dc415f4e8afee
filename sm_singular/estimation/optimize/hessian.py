"""A Hessian whose first coordinates may be many, and meet only through a matrix of low rank."""

from typing import NamedTuple

import numpy as np

from ...linalg.arrays import Flags, Floats

# Up to this many such coordinates, a full matrix is quicker.
_FEW = 64


class Hessian(NamedTuple):
    """``diag(own) - less @ less.T`` in the first coordinates, and the other columns in full."""

    own: Floats
    less: Floats
    others: Floats

    @classmethod
    def of(cls, matrix: Floats) -> "Hessian":
        """Return one that is all in full."""
        return cls(np.empty(0), np.empty((0, 0)), matrix)

    @classmethod
    def bordered(cls, first: Floats, less: Floats, others: Floats) -> "Hessian":
        """Return one that opens with ``first - less @ less.T``; `first` may be just a diagonal."""
        if first.ndim == 1 and len(first) > max(_FEW, 2 * less.shape[1]):
            return cls(first, less, others)
        corner = (np.diag(first) if first.ndim == 1 else first) - less @ less.T
        if others.size:
            corner = np.hstack([np.vstack([corner, others[: len(first)].T]), others])
        return cls.of(corner)

    def diagonal(self) -> Floats:
        """Return the curvature in each coordinate."""
        last = self.others[len(self.own) :].diagonal()
        return np.append(self.own - np.square(self.less).sum(axis=1), last)

    def is_finite(self) -> bool:
        """Say whether all of it is."""
        return bool(np.isfinite(self.own.sum() + self.less.sum() + self.others.sum()))

    def within(self, free: Flags, units: Floats, slope: Floats) -> tuple[Floats, Floats]:
        """Return some directions in the `free` coordinates, and the Hessian along those.

        They are the coordinates in their `units`. Of the first coordinates they are just a few
        combinations, which hold Newton's step for a `slope`. Beside those the Hessian is `own`.
        """
        count = len(self.own)
        directions = np.eye(len(free), len(free) - count, -count)[:, free[count:]] * units[:, None]
        if not count:
            return directions, directions.T @ self.others @ directions
        at = np.flatnonzero(free[:count])
        scales = self.own[at, None] ** -0.5
        spanning = np.column_stack([self.less[at], self.others[at], slope[at]])
        basis = np.zeros((len(free), min(spanning.shape)))
        basis[at] = scales * np.linalg.qr(scales * spanning)[0]
        directions = np.hstack([basis, directions])
        first, last = directions[:count], directions[count:]
        product = self.others @ last
        product[:count] += self.own[:, None] * first - self.less @ (self.less.T @ first)
        product[count:] += self.others[:count].T @ first
        return directions, directions.T @ product
