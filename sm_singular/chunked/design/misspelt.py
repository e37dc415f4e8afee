"""Levels that are probably one level spelt in two ways, in data that nobody sees whole."""

from ...data.doubtful.spellings import DIFFER, Spellings
from ..places import rows_at
from .learning import DesignSummary


def refuse_misspelt(summary: DesignSummary) -> None:
    """Refuse two such levels in a column of text that the formula uses without ``C()``."""
    for code, kinds in summary.schema.kinds.items():
        levels = [level for own, level in summary.counts if own == code and "text" in kinds]
        for pair in (spellings[:2] for spellings in Spellings.of(levels).alike()):
            # "New York" and "NewYork" are less surely one level, and only get the warning.
            if len(pair[0].split()) == len(pair[1].split()):
                one, other = (
                    f"{each!a} at {rows_at([summary.kept_rows['level', code, each].label])}"
                    for each in pair
                )
                raise ValueError(
                    f"{code!r} has {one} and {other}, which {DIFFER}. Give them one spelling, as "
                    "with the converters= of pd.read_csv; or, if they are different levels, write "
                    f"C({code})."
                )
