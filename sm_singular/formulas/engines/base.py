"""What patsy and formulaic each decide: syntax, coding, names and stateful transforms."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

from ...limits import MatrixTooLargeError, options
from ...linalg.arrays import Floats, State
from ..bars import explaining_bars
from ..syntax import Spelling

#: The codes of a term's factors; none for the intercept.
Term: TypeAlias = tuple[str, ...]
#: Factors whose columns are multiplied, each with whether it gives one up to the intercept.
Subterm: TypeAlias = tuple[tuple[str, bool], ...]
Parsed: TypeAlias = list[tuple[Spelling, ...]]
#: Whatever a formula's code or its engine makes, of which the type is not known beforehand.
Computed: TypeAlias = Any
Transform: TypeAlias = Callable[..., Computed]
#: The keys of the columns of a value; None for a vector.
Keys: TypeAlias = Sequence[object] | None


class Coding(NamedTuple):
    """The columns of a categorical factor: `matrix` has a row for each name, a column a level."""

    names: tuple[str, ...]
    matrix: Floats


class Engine(ABC):
    """One formula language. Instances hold no data and are shared."""

    #: Identifies the engine in a saved design.
    key: str
    #: The functions that every formula can call.
    builtins: Mapping[str, Computed]
    #: Whether a boolean regressor is a factor with the levels False and True.
    booleans_are_levels: bool
    #: The attribute that marks a function which learns from the data, as ``center`` does.
    stateful_mark: str

    def parse_formula(self, formula: str) -> tuple[Spelling, Parsed]:
        """Split a formula into its one response and its terms, in the order written."""
        left, right = self._checked_parse(formula)
        if not left:
            raise ValueError(f"The formula {formula!r} has no response. Write it as 'y ~ x'.")
        if len(left) > 1 or len(left[0]) != 1:
            raise ValueError(
                f"The formula {formula!r} has several responses. Fit one, and pass them all to "
                "its results' with_endog; for their sum, write I(a + b)."
            )
        return left[0][0], right

    def parse_terms(self, terms: str) -> Parsed:
        """Parse a sum of terms, which holds the intercept only if it says so."""
        if not isinstance(terms, str) or not terms.strip():
            raise ValueError(f"Expected formula terms such as 'z + C(g)'; got {terms!r}.")
        left, right = self._checked_parse(f"0 + {terms}")
        if left:
            raise ValueError(f"Expected terms without a response or '~'; got {terms!r}.")
        return right

    def _checked_parse(self, formula: str) -> tuple[Parsed, Parsed]:
        if not isinstance(formula, str):
            raise TypeError(f"formula must be a string; got {type(formula).__name__}.")
        with explaining_bars(formula, fitted=False):
            try:
                return _parsed(self, formula, options.max_memory)
            except MatrixTooLargeError:
                raise
            except Exception as error:
                raise ValueError(f"The formula cannot be read: {error}") from error

    def order(self, terms: Sequence[Term], categorical: Collection[str]) -> list[Term]:
        """Sort terms as their columns are: grouped by numeric factors, then by degree."""
        groups: dict[frozenset[str], list[Term]] = {frozenset(): []}
        for term in terms:
            groups.setdefault(frozenset(term).difference(categorical), []).append(term)
        return [term for group in groups.values() for term in sorted(group, key=len)]

    def literal(self, text: str) -> str:
        """Code for a string, in a form that the parser can read."""
        return repr(text)

    def written(self, python: str) -> str:
        """Return Python code with its quoted names in a form that the parser can read."""
        return python

    def unwrap(self, value: Computed) -> tuple[Computed, Computed]:
        """Split a factor's value from the engine's notes about it."""
        return value, None

    @abstractmethod
    def parse(self, formula: str) -> tuple[Parsed, Parsed]:
        """The terms on the two sides of a formula."""

    @abstractmethod
    def subterms(self, terms: Sequence[Term], spanning: Collection[str]) -> list[list[Subterm]]:
        """Code ordered terms without redundancy, given the factors that span an intercept."""

    @abstractmethod
    def sort_levels(self, levels: Sequence[object]) -> list[object]:
        """Order levels that nobody declared."""

    @abstractmethod
    def coding(
        self, code: str, levels: Sequence[object], contrast: object, reduced: bool
    ) -> Coding:
        """Apply a contrast, or the default one if it is None, to the levels."""

    @abstractmethod
    def name_columns(self, code: str, keys: Keys, notes: Computed) -> tuple[list[str], int | None]:
        """Name a numeric factor's columns, and say which it gives up if it spans an intercept."""

    def signature(self, function: Transform) -> inspect.Signature:
        """The parameters of a stateful function."""
        return inspect.signature(function)

    @abstractmethod
    def train(self, function: Transform, args: Sequence[object], kwargs: State) -> State:
        """Let a stateful function learn, and return what it learned."""

    @abstractmethod
    def apply(
        self, function: Transform, state: State, args: Sequence[object], kwargs: State
    ) -> Computed:
        """Call a stateful function with what it learned, leaving `state` as it is."""


@lru_cache(maxsize=4)
def _parsed(engine: Engine, formula: str, limit: float | None) -> tuple[Parsed, Parsed]:
    """Parse once what a fit reads several times; the `limit` decides if it is refused."""
    return engine.parse(formula)
