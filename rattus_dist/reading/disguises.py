"""Text that may be a quantity or a date, which a fit would take for categories."""

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from rattus_dist.errors import listing, warn
from rattus_dist.files.spellings import MEASURED, matches

# So few levels lose little as categories. Bands such as "18 to 24" seldom have more than 12.
_MOST_PLAIN_AMOUNTS, _MOST_PLAIN_PATTERNS = 8, 12
_PATTERNS_OF_A_COLUMN = 4


def _share(are: pa.Array) -> float:
    return pc.sum(are).as_py() / len(are)


def looks_measured(levels: Sequence[str]) -> bool:
    """Whether most are amounts or dates, or differ from each other in their digits."""
    if len(levels) <= _MOST_PLAIN_AMOUNTS:
        return False
    texts = pc.utf8_trim_whitespace(pa.array(levels, pa.string()))
    if _share(pc.and_not(matches(texts, MEASURED), matches(texts, r"-?\d+"))) > 0.5:
        return True
    is_padded = _share(matches(texts, r"\d+")) > 0.5 and _share(matches(texts, r"0\d+")) > 0
    if len(levels) <= _MOST_PLAIN_PATTERNS or is_padded:
        return False
    patterns = pc.replace_substring_regex(texts, r"[\pL\pM]+", "a")
    patterns = pc.replace_substring_regex(patterns, r"\p{Nd}+", "0")
    # A word joined to a number, such as store_12, is a name.
    is_name = matches(patterns, "(a[-_#]?)+0")
    counts = pc.value_counts(
        patterns.filter(pc.and_not(pc.match_substring(patterns, "0"), is_name))
    )
    return 2 * sum(sorted(counts.field("counts").tolist())[-_PATTERNS_OF_A_COLUMN:]) > len(levels)


def warn_of_disguises(levels: dict[str, Sequence[str]]) -> None:
    """By column, for those of text that the user did not call categories."""
    if names := [name for name, own in levels.items() if looks_measured(own)]:
        warn(
            f"Column {listing(names)} holds numbers or dates as text, such as "
            f"{levels[names[0]][len(levels[names[0]]) // 2]!r}, so it is used as categories. "
            "Convert it, or list it in categorical_features if that is meant. (Dask's from_pandas "
            "turns decimals and dates into text unless dataframe.convert-string is off.)"
        )
