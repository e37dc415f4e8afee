"""Labels that are probably one label spelt in several ways, such as 'North' and 'north '.

The one rule serves the factors of a formula, the groups and levels of V, absorbed factors and
clusters, in memory and in chunks.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...errors import warn
from ...linalg.arrays import Ints
from ...messages import listing

DIFFER = "differ only in case, spacing, a final stop or Unicode form"


class Spellings(NamedTuple):
    """The distinct `texts` among some labels, ordered by `keys`, which are equal for like ones."""

    keys: Ints
    texts: NDArray[np.object_]

    @classmethod
    def of(cls, labels: pd.Index | np.ndarray | Sequence[object]) -> "Spellings":
        """Index the texts. Those in tuples are compared only with others in the same place."""
        labels = labels.to_flat_index() if isinstance(labels, pd.Index) else labels
        if isinstance(labels, (pd.Index, np.ndarray)):
            # An index would first build its own table of all the rows.
            labels = pd.Series(labels).unique().tolist() if labels.dtype.kind in "OU" else []
        are_tuples = all(isinstance(label, tuple) for label in labels)
        keys, texts = list[int](), list[str]()
        for place, values in enumerate(zip(*labels, strict=False) if are_tuples else [labels]):
            own = [value for value in dict.fromkeys(values) if isinstance(value, str)]
            keys += [hash(form) ^ place for form in _normal_forms(own)]
            texts += own
        unsorted = np.array(keys, np.int64)
        order = np.argsort(unsorted)
        return cls(unsorted[order], np.array(texts, object)[order])

    def alike(self, earlier: Iterable["Spellings"] = ()) -> list[list[str]]:
        """Return each set of spellings of one label, unless the `earlier` labels had them all."""
        if not len(self.keys):
            return []
        known: dict[int, set[str]] = {}
        for other in earlier:
            starts, ends = (other.keys.searchsorted(self.keys, side) for side in ("left", "right"))
            for j in np.flatnonzero(ends > starts):
                known.setdefault(self.keys[j], set()).update(other.texts[starts[j] : ends[j]])
        sets = []
        for key in {*known, *self.keys[1:][self.keys[1:] == self.keys[:-1]]}:
            own = self.texts[self.keys.searchsorted(key) : self.keys.searchsorted(key, "right")]
            old = known.get(key, set())
            every = old.union(own)
            if len(every) > max(len(old), 1) and not _are_genotypes(every):
                sets.append(sorted(every))
        return sorted(sets)


def warn_of_spellings(
    labels: pd.Index | np.ndarray, title: str, earlier: Iterable[Spellings] = ()
) -> None:
    """Warn of labels of groups in several spellings, among themselves or with `earlier` ones."""
    if sets := Spellings.of(labels).alike(earlier):
        meant = "if they are different, give their codes from pd.factorize"
        warn(f"{title} {described(sets)}; or, {meant}.")


def described(sets: list[list[str]]) -> str:
    """Say what a variable with these sets of spellings has, and what the cure is."""
    first = sets[0]
    # Two Unicode forms of one word look the same until they are escaped.
    same = len({unicodedata.normalize("NFKC", value) for value in first}) < len(first)
    shown = ", ".join(map(ascii, first[:4])) if same else listing(first)
    more = f", and {len(sets) - 1:,} more such sets" if len(sets) > 1 else ""
    return (
        f"has levels that {DIFFER} ({shown}{more}), and each is fitted as a level of its own. "
        "Spell them alike, as with .str.normalize('NFKC').str.strip().str.rstrip('.').str.lower()"
    )


def _normal_forms(texts: list[str]) -> list[str]:
    """Return what is left of each text without its case, its spacing and a final stop."""
    # One long text is rewritten several times as fast as many short ones.
    whole = "".join([text.replace("\0", "") + "\0" for text in texts])
    if not whole.isascii():
        whole = unicodedata.normalize("NFKC", whole)
        # The category Cf holds invisible characters, such as a zero-width space.
        hidden = [ord(letter) for letter in set(whole) if unicodedata.category(letter) == "Cf"]
        whole = whole.translate(dict.fromkeys(hidden)) if hidden else whole
    # A space between digits separates two numbers: "1 12" is not "11 2".
    whole = re.sub(r" (?:(?<!\d )|(?!\d))", "", " ".join(whole.split()))
    return re.sub(r"\.(?<=[^\0]\.)\0", "\0", whole.casefold()).split("\0")[:-1]


def _are_genotypes(texts: set[str]) -> bool:
    """Say whether the spellings are such as AA, Aa and aa, or AaBb, whose case is their meaning."""
    if any(len(text) % 2 or not text.isalpha() for text in texts):
        return False
    pairs = {text[j : j + 2] for text in texts for j in range(0, len(text), 2)}
    mixed = {pair for pair in pairs if pair[0] != pair[1]}
    return bool(mixed) and all(pair[0].lower() == pair[1] for pair in mixed)
