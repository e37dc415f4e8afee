"""Levels that are probably one level spelt in two ways, in data that nobody sees whole."""

import unicodedata

from .design import DesignSummary
from .places import rows_at


def refuse_misspelt(summary: DesignSummary) -> None:
    """Refuse two such levels in a column of text that the formula uses without ``C()``."""
    seen: dict[tuple[str, str], str] = {}
    for code, level in summary.counts:
        if "text" not in summary.schema.kinds.get(code, ()) or not isinstance(level, str):
            continue
        first = seen.setdefault((code, _folded(level)), level)
        if first != level:
            one, other = (
                f"{each!a} at {rows_at([summary.kept_rows['level', code, each].label])}"
                for each in (first, level)
            )
            raise ValueError(
                f"{code!r} has {one} and {other}, which differ only in case, spacing, a final stop "
                "or Unicode form. Give them one spelling, as with the converters= of pd.read_csv; "
                f"or, if they are different levels, write C({code})."
            )


def _folded(text: str) -> str:
    words = unicodedata.normalize("NFKC", text).casefold().split()
    return "".join(filter(str.isprintable, " ".join(words))).rstrip(".")
