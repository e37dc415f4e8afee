"""Cholesky elimination of a semidefinite block, in steps that can be taken back.

The rows fall into pivots, whose correlations are ``U'U``, and dependents, whose errors
are ``slopes @ (the pivots' errors)``. A new row borders U, or becomes a dependent if
its Schur complement is zero. When a pivot goes, the dependents are offered again, and
one that relied on it takes its place.

Each step returns None where the rank is not plain. The eigenvalues then decide.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import blas, lapack

from ..immutable import immutable
from ..tolerances import DOUBT, RESUME_CONDITION
from .arrays import Flags, Floats, Ints
from .growing import Upper
from .triangles import product, solve_upper

Entries = Callable[[Ints, Ints], Floats]

# When Cholesky stops late in a large block, its first rows are kept, less one in _BACK_OFF:
# that leaves the pivoting a choice, and costs half of what starting again would.
_RESUME_ORDER = 512
_RESUME_SHARE = 0.85
_BACK_OFF = 20


@immutable
class Elimination:
    """The state of the elimination, on a unit diagonal."""

    upper: Upper
    pivots: Ints
    dependents: Ints
    #: Dependents by pivots.
    slopes: Floats
    #: About the norm of ``inv(U'U)``, or more.
    inverse_norm: float
    #: The largest variance that was taken for zero.
    discarded: float = 0.0

    def bordered(self, new: Ints, entries: Entries, zero: float) -> "Elimination | None":
        """Eliminate the rows `new` after the others."""
        cross = entries(self.pivots, new)
        border = self.upper.forward(cross)
        slopes = self.upper.backward(border)
        # A Schur complement is judged against the terms that cancelled in it.
        sizes = np.sqrt(1.0 + np.sum(slopes**2, axis=0))
        if len(self.dependents):
            leak = entries(self.dependents, new) - product(self.slopes, cross)
            if np.abs(leak / np.outer(_lengths(self.slopes), sizes)).max() > zero:
                return None
        schur = (entries(new, new) - product(border.T, border)) / np.outer(sizes, sizes)
        step = eliminate(lambda _: schur.copy(), lambda i, j: schur[np.ix_(i, j)], zero)
        if step is None:
            return None
        chosen, rest = step.pivots, step.dependents
        corner = np.triu(step.upper.head) * sizes[chosen]
        on_new = step.slopes * sizes[rest, None] / sizes[chosen]
        on_old = slopes[:, rest].T - product(on_new, slopes[:, chosen].T)
        growth = np.vstack([slopes[:, chosen], np.eye(len(chosen))]).T
        return Elimination(
            self.upper.bordered(border[:, chosen], corner),
            np.concatenate([self.pivots, new[chosen]]),
            np.concatenate([self.dependents, new[rest]]),
            np.block([[self.slopes, np.zeros((len(self.slopes), len(chosen)))], [on_old, on_new]]),
            self.inverse_norm + float(np.sum(solve_upper(corner, growth, transpose=True) ** 2)),
            max(self.discarded, step.discarded),
        )

    def without(self, gone: Flags, entries: Entries, zero: float) -> "Elimination | None":
        """Take some rows out; `entries` is in the numbering that results."""
        number = np.cumsum(~gone) - 1
        lost, stay = gone[self.pivots], ~gone[self.dependents]
        pivots, dependents = number[self.pivots[~lost]], number[self.dependents[stay]]
        if not lost.any():
            return replace(self, pivots=pivots, dependents=dependents, slopes=self.slopes[stay])
        if lost.all():
            return None
        none = np.empty((0, len(pivots)))
        base = Elimination(self.upper.without(lost), pivots, pivots[:0], none, self.inverse_norm)
        return base.bordered(dependents, entries, zero) if len(dependents) else base


def eliminate(
    fresh: Callable[[Floats | None], Floats], entries: Entries, zero: float
) -> Elimination | None:
    """Eliminate a whole matrix.

    `fresh` returns a copy of its upper triangle, stored by rows, and may use the array it is given.
    That is a lower triangle to LAPACK, which factors those faster.
    """
    work, info = lapack.dpotrf(fresh(None).T, lower=1, overwrite_a=1, clean=0)
    work, every = work.T, np.arange(len(work))
    # Cholesky often succeeds on a singular matrix, so its success proves nothing.
    if info == 0 and work.diagonal().min() ** 2 > zero:
        whole = _leading(work, len(work))
        if whole.inverse_norm * zero * DOUBT < 1:
            return whole
    sound = (info - 1 if info else len(work)) - len(work) // _BACK_OFF
    if len(work) >= _RESUME_ORDER and sound >= _RESUME_SHARE * len(work):
        # Only the last rows are in question, so only they need pivoting.
        start = _leading(work, sound)
        if start.inverse_norm < RESUME_CONDITION:
            resumed = start.bordered(every[sound:], entries, zero)
            if resumed is not None:
                return resumed
    work, order, rank = fresh(work), every, 0
    if work.diagonal().max() > zero:
        work, order, rank, _ = lapack.dpstrf(work.T, tol=zero, lower=1, overwrite_a=1)
        work, order = work.T, order.astype(np.intp) - 1
    coupling = work[:rank, rank:].copy()
    first = _leading(work, rank)
    top = first.upper
    del work
    slopes = top.backward(coupling).T
    # dpstrf stops quietly on an indefinite matrix, so look at what it left.
    left = entries(order[rank:], order[rank:])
    left -= product(coupling.T, coupling)
    lengths = _lengths(slopes)
    left /= lengths
    left /= lengths[:, None]
    if rank == len(every) or not blas.dnrm2(left.ravel()) <= zero:
        return None
    discarded = max(left.max(), -left.min())
    return Elimination(top, order[:rank], order[rank:], slopes, first.inverse_norm, discarded)


def _leading(work: Floats, rank: int) -> Elimination:
    """Return the elimination of the first rows, whose factor `work` holds and gives up."""
    n, every = len(work), np.arange(rank)
    if n > rank > _RESUME_SHARE * n:
        # Closing up the rows where they lie spares the memory of a second factor.
        flat = work.reshape(-1)
        for i in range(1, rank):
            flat[i * rank + i : (i + 1) * rank] = flat[i * n + i : i * n + rank]
        work = flat[: rank * rank].reshape(rank, rank)
    upper = Upper.of(work[:rank, :rank])
    norm = norm_of(lambda x: upper.backward(upper.forward(x)), rank)
    return Elimination(upper, every, every[:0], np.empty((0, rank)), norm)


def norm_of(operator: Callable[[Floats], Floats], order: int) -> float:
    """Estimate the norm of a semidefinite operator by two steps of the power method."""
    if order == 0:
        return 0.0
    # A chirp has a part in every direction, and needs no random state.
    once = operator(np.cos(np.arange(1.0, order + 1) ** 2)[:, None])
    return float(blas.dnrm2(operator(once / blas.dnrm2(once.ravel())).ravel()))


def _lengths(slopes: Floats) -> Floats:
    """Return the length of each dependent's null vector."""
    return np.sqrt(1.0 + np.einsum("ij,ij->i", slopes, slopes))
