"""Text that may be a quantity or a date, which a fit would take for categories."""

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from rattus_dist.errors import DataError, warn
from rattus_dist.files.spellings import MEASURED, MONTH, UNSURE_MONTH, matches, twins_in

# So few levels lose little as categories.
_MOST_PLAIN_AMOUNTS, _MOST_PLAIN_INTEGERS = 8, 12
_LOOKED_AT = 2000
_WITH_UNIT = r"(\pL+ )?[-+]?(0 ?[\pL/²³°]+ ?)+"


def _share(are: pa.Array) -> float:
    return pc.sum(are).as_py() / len(are)


def _has_one_unit(texts: pa.Array) -> bool:
    """As in "12 km" or "vor 3 Tagen". A name ends in its number, or is joined to it."""
    patterns = pc.replace_substring_regex(texts, r"\d[\d.,]*", "0")
    counts = pc.value_counts(patterns.filter(matches(patterns, _WITH_UNIT))).field("counts")
    return 2 * max(counts.tolist(), default=0) > len(texts)


def require_categories(name: str, levels: Sequence[str]) -> None:
    """For a column of text that the user did not call categories."""
    if not levels:
        return
    texts = pc.utf8_trim_whitespace(pa.array(levels[:: -(-len(levels) // _LOOKED_AT)], pa.string()))
    are_integers, are_many = matches(texts, r"-?\d+"), len(levels) > _MOST_PLAIN_INTEGERS
    are_amounts = _share(pc.and_not(matches(texts, MEASURED), are_integers)) > 0.5
    if (
        (are_amounts and len(levels) > _MOST_PLAIN_AMOUNTS)
        or (are_many and _has_one_unit(texts))
        or _share(matches(texts, f"{MONTH}|{UNSURE_MONTH}")) > 0.5
    ):
        raise DataError(
            f"Column {name!r} holds numbers or dates as text, such as "
            f"{texts[len(texts) // 2].as_py()!r}. Convert it to numbers or ISO dates or, if they "
            "are categories, list it in categorical_features. (Dask's from_pandas turns decimals "
            "into text unless dataframe.convert-string is off.)"
        )
    if are_many and _share(are_integers) > 0.5 and not _share(matches(texts, r"0\d+")):
        warn(f"Column {name!r} is text, so its digits are codes. If they are amounts, convert it.")


def warn_of_twins(levels: Sequence[str], name: str) -> None:
    if twins := twins_in(levels):
        warn(f"Column {name!r} has {twins}, which count as different. If not, spell them alike.")
