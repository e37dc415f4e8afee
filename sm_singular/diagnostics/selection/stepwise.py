"""Tables of single changes of terms, and the stepwise search.

V is the same for all candidates, so each likelihood is a density in the same ``rank V``
dimensions, and the criteria are comparable as long as y lies on every support. A regressor
outside ``[X V]`` raises ``rank [X V]`` and gets an exact coefficient: it costs no degree of
freedom, and it is either useless or indispensable. Without an indispensable one the
likelihood is zero. Where V's parameters are free, each candidate has its own estimate of them.
"""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from ...aliases import Data, Selection, Variable
from ...errors import warn
from ...estimation.likelihood_ratio import DIFFERENT_DESIGNS
from ...inference.fit import Fit
from ...inference.hypotheses.comparisons import (
    BY_WALD,
    lost_columns,
    warn_if_fixed_scale,
    warn_if_restricted,
)
from ...inference.hypotheses.terms import wald_of
from ...inference.hypotheses.wald import reported
from ...inference.measures import info_criterion
from ...linalg.arrays import slices
from ...messages import listing
from ...tolerances import FUNCTION_NOISE, PRINTED_MISFIT
from ...updates.record import UpdateRecord
from ..fitted_rows import clean_ssr
from .candidates import Candidates, Terms, new_part
from .screening import candidate_columns, screen

CRITERIA = ("aic", "bic", "aicc", "hqic")
DIRECTIONS = ("both", "backward", "forward")

NONE = "<none>"
CONTRADICTS = "contradicts the exact rows"
NEEDED = "needed by the exact rows"
IDLE = "changes no degree of freedom"
SATURATED = "leaves no degree of freedom"
NO_CRITERIA = "REML has no criteria for different designs"

# So many doubtful candidates share a pass over the rows. More would slow each one's own fit.
_BATCH = 32


class Move(NamedTuple):
    """One term in or out, with the fit that it leads to and the test of the change."""

    term: Hashable
    fit: Fit | None
    df: float = np.nan
    sum_sq: float = np.nan
    fvalue: float = np.nan
    pvalue: float = np.nan
    note: str = ""

    @classmethod
    def of(cls, term: Hashable, old: Fit, new: Fit | None) -> "Move":
        """Compare the fits before and after."""
        if new is None or _misses_more(new, old):
            return cls(term, None, sum_sq=np.inf, fvalue=np.inf, pvalue=0.0, note=CONTRADICTS)
        if _misses_more(old, new):
            return cls(term, new, sum_sq=np.inf, fvalue=np.inf, pvalue=0.0, note=NEEDED)
        record = UpdateRecord.of("", old, new, None)
        if record.df_num == 0:
            return cls(term, new, 0.0, 0.0, note=IDLE)
        if old.maximum is not None or new.maximum is not None:
            return cls._estimated(term, old, new, record.df_num)
        if clean_ssr(old.solution) == clean_ssr(new.solution) == 0:
            return cls(term, new, record.df_num, 0.0)
        sum_sq = max(record.ssr_change * np.sign(record.df_change), 0.0)
        note = "" if new.df_resid else SATURATED
        return cls(term, new, record.df_num, sum_sq, record.fvalue, record.pvalue, note)

    @classmethod
    def _estimated(cls, term: Hashable, old: Fit, new: Fit, df: float) -> "Move":
        """Test the change under the larger model's estimate of V."""
        larger, smaller = sorted((old, new), key=lambda fit: fit.df_resid)
        test = lost_columns(larger, smaller)
        note = NO_CRITERIA if larger.is_reml else ""
        if test.departure.df != df:
            # The other terms were coded anew, so the columns do not show the hypothesis.
            return cls(term, new, df, note=note)
        found = reported(larger, wald_of(larger, test), True, True)
        return cls(term, new, df, test.departure.ssq, found.fvalue, float(found.pvalue), note)

    def score(self, criterion: str) -> float:
        """Return the criterion: infinite without a fit, and NaN without a residual."""
        if self.fit is None:
            return np.inf
        if self.fit.df_resid == 0 or _estimated_by_reml(self.fit):
            return np.nan
        if criterion == "aicc" and self.fit.df_resid == 1:
            return np.inf
        perfect = clean_ssr(self.fit.solution) == 0
        # A known V has the full likelihood too, which alone compares different designs.
        full = replace(self.fit, options=replace(self.fit.options, reml=False))
        return -np.inf if perfect else float(info_criterion(full, criterion))

    def row(self, criteria: tuple[str, ...]) -> dict[str, object]:
        """Return the move as a row of a table."""
        return {
            "df": self.df,
            "sum_sq": self.sum_sq,
            "df_resid": np.nan if self.fit is None else self.fit.df_resid,
            "ssr": np.inf if self.fit is None else self.fit.ssr,
            **{name: self.score(name) for name in criteria},
            "fvalue": self.fvalue,
            "pvalue": self.pvalue,
            "note": self.note,
        }


def _estimated_by_reml(fit: Fit) -> bool:
    return fit.maximum is not None and fit.is_reml


def _misses_more(first: Fit, second: Fit) -> bool:
    """Say whether y lies farther from the support of `first` than rounding explains."""
    misfit, other = first.solution.misfit, second.solution.misfit
    if first.rank_joint >= second.rank_joint and other > 0:
        return False
    # Printed data miss every support a little, and any regressor takes up some of that.
    exact_rows = max(first.nobs - first.rank_V, 1)
    printed = PRINTED_MISFIT * first.sample.reduced.moments.std * exact_rows**0.5
    return misfit > (other + printed if other else second.solution.excused)


def _moves(space: Candidates, terms: Terms, fit: Fit, changing: list[Hashable]) -> list[Move]:
    return [Move.of(term, fit, space.fit(terms ^ {term})) for term in changing]


def add1(fit: Fit, scope: Variable, data: Data, names: Mapping[str, object]) -> pd.DataFrame:
    """Return the table of adding each term of the scope alone."""
    columns = candidate_columns(fit, new_part(fit.sample, scope)) if data is None else None
    if columns is not None and columns.shape[1]:
        return _add_each_column(fit, columns)
    space = Candidates(fit, scope, data, names)
    new = space.addable(space.start)
    if not new:
        raise ValueError(
            f"terms holds nothing but what the model has: {listing(space.factors)}. Give at "
            "least one new term."
        )
    return _table(space, new, "add1")


def _add_each_column(fit: Fit, columns: pd.DataFrame) -> pd.DataFrame:
    _warn_of_options(fit, "add1")
    first = Move(NONE, fit)
    rows = {NONE: first.row(CRITERIA[:2]), **dict.fromkeys(columns)}
    rows |= screen(fit, columns, first.score("aic"), first.score("bic")).to_dict("index")
    doubtful = columns.loc[:, [rows[name] is None for name in columns]]
    for batch in slices(doubtful.shape[1], _BATCH):
        space = Candidates(fit, doubtful.iloc[:, batch], None, {})
        moves = _moves(space, space.start, fit, space.addable(space.start))
        rows |= {move.term: move.row(CRITERIA[:2]) for move in moves}
    found = {term: row for term, row in rows.items() if row is not None}
    return pd.DataFrame(list(found.values()), pd.Index(list(found), dtype=object, name="term"))


def drop1(space: Candidates, terms: Selection) -> pd.DataFrame:
    """Return the table of dropping each of `terms` alone; by default, of all that may go."""
    if terms is None:
        return _table(space, space.droppable(space.start), "drop1")
    wanted = space.find(terms, "terms")
    return _table(space, [term for term in space.factors if term in wanted], "drop1")


def _warn_of_options(fit: Fit, call: str) -> None:
    """Say what a call ignores of the fit's options. Fits that estimate V again do have them."""
    warn_if_restricted(fit, call)
    if fit.sandwich is not None:
        what = "tests and criteria" if fit.maximum is None else "sums of squares and criteria"
        warn(
            f"The {what} of {call} assume V, and ignore cov_type={fit.cov_type!r}. {BY_WALD}.",
            InvalidTestWarning,
        )
    elif fit.maximum is None:
        warn_if_fixed_scale(fit, call, BY_WALD)


def _table(space: Candidates, changing: list[Hashable], call: str) -> pd.DataFrame:
    _warn_of_options(space.first, call)
    moves = [Move(NONE, space.first), *_moves(space, space.start, space.first, changing)]
    index = pd.Index([move.term for move in moves], dtype=object, name="term")
    return pd.DataFrame([move.row(CRITERIA[:2]) for move in moves], index)


def search(
    space: Candidates, criterion: str, direction: str, keep: Selection
) -> tuple[Terms, pd.DataFrame]:
    """Return the terms at which no single change helps, and the path to them."""
    if criterion not in CRITERIA:
        raise ValueError(f"criterion is {criterion!r}. Use one of {listing(CRITERIA)}.")
    if direction not in DIRECTIONS:
        raise ValueError(f"direction is {direction!r}. Use one of {listing(DIRECTIONS)}.")
    if _estimated_by_reml(space.first):
        raise ValueError(f"{DIFFERENT_DESIGNS} to choose the terms.")
    kept = frozenset() if keep is None else space.find(keep, "keep")
    if not kept <= space.start:
        absent = listing(sorted(kept - space.start, key=str))
        raise ValueError(f"keep names {absent}, which the model lacks. Add that first.")
    last = Move("", space.first)
    if space.first.df_resid == 0:
        raise ValueError(
            "The model has no residual degree of freedom, so it has no criterion to improve. "
            "Start from fewer terms, and give the others as the scope."
        )
    _warn_of_options(space.first, "stepwise")
    terms, seen, steps = space.start, {space.start}, [("start", last)]
    while True:
        assert last.fit is not None
        out = [] if direction == "forward" else [t for t in space.droppable(terms) if t not in kept]
        changing = out + ([] if direction == "backward" else space.addable(terms))
        moves = _moves(space, terms, last.fit, [t for t in changing if terms ^ {t} not in seen])
        refused = [move for move in moves if move.fit is None]
        best = _best(moves, terms, last.score(criterion), criterion)
        if best is None:
            break
        steps.append(("drop" if best.term in terms else "add", best))
        terms, last = terms ^ {best.term}, best
        seen.add(terms)
    steps += [("refused", move) for move in refused]
    rows = [{"action": action, "term": m.term, **m.row((criterion,))} for action, m in steps]
    return terms, pd.DataFrame(rows).rename_axis("step")


def _best(moves: list[Move], terms: Terms, current: float, criterion: str) -> Move | None:
    """Return the move to make: the exact rows come first, and of equals the smaller model."""
    needed = [move for move in moves if move.note == NEEDED]
    if needed:
        return min(needed, key=lambda move: np.nan_to_num(move.score(criterion), nan=np.inf))
    best, least = None, current
    for move in moves:
        score = move.score(criterion)
        if move.note == IDLE or score == current == -np.inf:
            if move.term in terms:
                return move
        # Rounding must not choose between terms that are equally good.
        elif score < least - FUNCTION_NOISE:
            best, least = move, score
    return best
