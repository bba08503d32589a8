"""Finding a column's values among a category's levels, however they are typed or spelt."""

import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rattus_dist.errors import DataError, listing, warn
from rattus_dist.files.spellings import MISSING_TEXT, NO, YES, encodings_of, folded, matches
from rattus_dist.kernels.compiled import Array
from rattus_dist.limits import MIN_ROWS_TO_SHOW
from rattus_dist.reading.columns import Kind, Labels, kind_of, labels
from rattus_dist.reading.columns import numbers as as_numbers
from rattus_dist.reading.meanings import is_convertible, other_kind

MISSING, OTHER, FIRST_LEVEL, FIRST_RARE_LEVEL = 0, 1, 2, 256
_ROWS_TO_EXPECT_A_LEVEL, _MOST_UNSEEN = 100, 0.2
# Each other spelling takes room in a query.
_MOST_RESPELT = 5000
_CASES = (str.lower, str.upper, str.title, str.capitalize)
# Folding takes about a microsecond a level, in each task that meets an unseen one.
_MOST_FOLDED = 100_000
# pandas reads "None" as missing, and writes it for that.
_MISSING_WORDS = (*MISSING_TEXT, "None", "NaT")


class Levels:
    """A category's levels, each with its level number."""

    def __init__(
        self,
        name: str,
        kind: Kind,
        common: Sequence[str],
        rare: pa.Array | None,
        has_missing: bool,
        unnamed_share: float,
    ) -> None:
        self.unnamed_share = unnamed_share
        self._name, self._kind, self._common, self._has_missing = name, kind, common, has_missing
        rare = pa.array([], pa.large_string()) if rare is None else rare
        self._texts = pa.concat_arrays([pa.array(common, pa.large_string()), rare])
        self._numbers = np.concatenate(
            [FIRST_LEVEL + np.arange(len(common)), FIRST_RARE_LEVEL + np.arange(len(rare))]
        )

    @cached_property
    def own(self) -> pd.Series:
        """By text. Arrow would hash all levels again for each batch; an index keeps its table."""
        return _by_text(self._texts, self._numbers)

    @cached_property
    def _missing_levels(self) -> list[str]:
        """Those that stand for a missing value, where the fit had no null."""
        return (
            [] if self._has_missing else [word for word in _MISSING_WORDS if word in self._common]
        )

    @cached_property
    def of_null(self) -> int:
        return int(self.own[self._missing_levels[0]]) if self._missing_levels else MISSING

    @cached_property
    def synonyms(self) -> dict[str, int]:
        """Texts that are no level, but can only mean one: or a missing value."""
        by_text = self._other_cases | dict.fromkeys(_MISSING_WORDS, self.of_null)
        accented = self._texts.filter(pc.invert(pc.string_is_ascii(self._texts))).tolist()
        for text, number in zip(accented, _found_in(self.own, pa.array(accented, pa.string()))):
            by_text |= dict.fromkeys(encodings_of(text), int(number))
        for text in self._answers:
            words = (*YES, "1") if text.lower() in YES else (*NO, "0")
            spelt = (case(word) for word in words for case in (str.lower, str.title, str.upper))
            by_text |= dict.fromkeys(spelt, int(self.own[text]))
        return {text: number for text, number in by_text.items() if text not in self.own.index}

    @cached_property
    def _other_cases(self) -> dict[str, int]:
        levels = self.own if len(self.own) <= _MOST_RESPELT else self.own[: len(self._common)]
        claims: dict[str, set[int]] = {}
        for text, number in zip(levels.index, levels.tolist()) if self._kind == "text" else ():
            for case in _CASES:
                claims.setdefault(case(text), set()).add(number)
        return {text: min(numbers) for text, numbers in claims.items() if len(numbers) == 1}

    @cached_property
    def _answers(self) -> list[str]:
        """The levels, if they are a yes and a no."""
        levels = [text for text in self._common if text not in _MISSING_WORDS]
        sides = sorted((text.lower() in YES) - (text.lower() in NO) for text in levels)
        return levels if sides == [-1, 1] or self._kind == "boolean" else []

    @cached_property
    def _by_value(self) -> pd.Series:
        """By the number that they spell. Two that spell the same one have -1."""
        values = _as_numbers(self._texts, bool(self._answers))
        numbers = _by_text(values, self._numbers)[values.is_valid().to_numpy(zero_copy_only=False)]
        return numbers.mask(numbers.index.duplicated(False), -1)[~numbers.index.duplicated()]

    def numbers_of(self, array: pa.Array, is_new: bool) -> Array:
        """Rows that are new to the model may be spelt otherwise, and may draw a warning."""
        given = kind_of(array, self._name)
        if (self._kind, given) == ("text", "date") and self._are_dates:
            array, given = array.cast(pa.string()), "text"
        if not is_convertible(self._kind, given):
            raise other_kind(self._name, self._kind, given)
        if is_new and pa.types.is_floating(array.type):
            self._require_unrounded(array)
        column = labels(array)
        if given in ("empty", self._kind) or (self._kind, given) == ("code", "number"):
            numbers = _found_in(self.own, column.levels)
        else:
            numbers = self._of_other_kind(column.levels, given)
        if not is_new:
            return column.spread(numbers, MISSING)
        if len(unknown := np.flatnonzero(numbers == OTHER)):
            numbers[unknown] = self._respelt(column.levels.take(pa.array(unknown)).tolist())
        if len(self._missing_levels) > 1 and (column.indices == len(column.levels)).any():
            raise DataError(
                f"Column {self._name!r} has missing values, where the fit had the levels "
                f"{listing(self._missing_levels)}. Spell each as the one that it means."
            )
        by_row = column.spread(numbers, self.of_null)
        if len(self._texts) and (by_row == OTHER).any():
            self._check_unseen(column, by_row == OTHER, by_row != MISSING)
        return by_row

    @cached_property
    def _has_long_codes(self) -> bool:
        """Whole numbers that no double holds."""
        codes = self._texts.filter(matches(self._texts, r"-?\d{16,39}")).to_pylist()
        return any(int(code) != float(code) for code in codes)

    def _require_unrounded(self, floats: pa.Array) -> None:
        if (np.abs(as_numbers(floats, self._name)) >= 2**53).any() and self._has_long_codes:
            raise DataError(
                f"Column {self._name!r} holds floats, which have rounded its long codes. pandas "
                "does that beside a missing value; give it the type Int64, or text."
            )

    @cached_property
    def _are_dates(self) -> bool:
        return pc.any(matches(self._texts[:256], r"\d{4}-\d\d-\d\d")).as_py()

    def _of_other_kind(self, texts: pa.Array, given: Kind) -> Array:
        """Values go by what they spell, so "01" is 1 and "t" is True."""
        values = _as_numbers(texts, "boolean" in (self._kind, given))
        is_missing = pc.is_in(texts, pa.array(_MISSING_WORDS, texts.type))
        for odd in texts.filter(pc.and_not(values.is_null(), is_missing))[:1].tolist():
            raise other_kind(self._name, self._kind, given, f"convert {odd!r}")
        if len(self._texts) and not len(self._by_value):
            raise other_kind(self._name, self._kind, given)
        numbers = _found_in(self._by_value, values)
        for odd in texts.filter(pa.array(numbers < 0))[:1].tolist():
            raise other_kind(self._name, self._kind, given, f"several levels spell {odd}")
        return numbers

    def _respelt(self, texts: list[str]) -> list[int]:
        numbers = [self.synonyms.get(text, OTHER) for text in texts]
        if self._kind != "code":
            return numbers
        singles = (self._singles.get(_as_single(text), OTHER) for text in texts)
        return [other if number == OTHER else number for number, other in zip(numbers, singles)]

    @cached_property
    def by_number(self) -> dict[int | float, int]:
        """For levels that are numbers, also as single precision holds and prints them."""
        exact = {
            int(text) if text.lstrip("-").isdigit() else float(text): number
            for text, number in zip(self.own.index, self.own.tolist())
        }
        singles = {
            np.float32(k): number
            for k, number in exact.items()
            if isinstance(k, float) and abs(k) < 1e9
        }
        others = {float(form(k)): number for k, number in singles.items() for form in (float, str)}
        return {**others, **exact}

    @cached_property
    def _singles(self) -> dict[float | None, int]:
        """Fractions, as float32 rounds them."""
        numbers = {_as_single(text): FIRST_LEVEL + k for k, text in enumerate(self._common)}
        return numbers | {None: OTHER}

    @cached_property
    def _folded(self) -> list[pd.Series]:
        texts = self._texts[:_MOST_FOLDED]
        forms = (_by_text(fold(texts), np.arange(len(texts))) for fold in (folded, _undamaged))
        return [form[form.index.notna() & ~form.index.duplicated()] for form in forms]

    def _twins(self, unseen: pa.Array) -> Array:
        """For each, the place of the level that it looks like, or -1."""
        if len(self._folded[0]) < len(self._texts[:_MOST_FOLDED]):  # In the fit, spelling mattered.
            return np.full(len(unseen), -1)
        pairs = zip((folded, _undamaged), self._folded)
        return np.maximum(*(_found_in(known, fold(unseen), -1) for fold, known in pairs))

    def _check_unseen(self, column: Labels, is_unseen: Array, is_there: Array) -> None:
        places, counts = np.unique(column.indices[is_unseen], return_counts=True)
        n_rows, twins = is_there.sum(), self._twins(column.levels.take(pa.array(places)))
        # Some of the fit's own rows had levels that it does not name.
        n_expected = 2 * self.unnamed_share * n_rows + MIN_ROWS_TO_SHOW * (self.unnamed_share > 0)
        if counts[twins >= 0].sum() > n_expected:
            commonest = np.where(twins >= 0, counts, 0).argmax()
            raise DataError(
                f"Column {self._name!r} has {column.levels[places[commonest]].as_py()!r}, where "
                f"the fit had {self._texts[twins[commonest]].as_py()!r}. Spell them alike."
            )
        if n_rows < _ROWS_TO_EXPECT_A_LEVEL or counts.sum() <= n_expected + _MOST_UNSEEN * n_rows:
            return
        if counts.sum() == n_rows and 2 * len(places) > max(len(self._common), 2):
            raise DataError(
                f"No value of {self._name!r} in {n_rows:,} rows is one of the fit's, such as "
                f"{listing(self._common, 3)}. Code the column as it was then, or fit again."
            )
        warn(
            f"Over {_MOST_UNSEEN:.0%} of the values of {self._name!r} in a batch of rows were not "
            "seen in fitting. They are scored as a rare level would be."
        )


def _index_of(texts: pa.Array) -> pd.Index:
    return pd.Index(texts.to_numpy(zero_copy_only=False), object)


def _by_text(texts: pa.Array, numbers: Array) -> pd.Series:
    return pd.Series(numbers, _index_of(texts))


def _found_in(known: pd.Series, texts: pa.Array, otherwise: int = OTHER) -> Array:
    places = known.index.get_indexer(_index_of(texts))
    if not len(known):
        return np.full(len(texts), otherwise)
    return np.where(places < 0, otherwise, known.to_numpy()[places])


def _as_single(text: str) -> float | None:
    return float(np.float32(text)) if re.fullmatch(r"-?\d{1,9}\.\d+", text) else None


def _undamaged(texts: pa.Array) -> pa.Array:
    """What a wrong code page leaves of text with accents. Null for other text."""
    rest = pc.replace_substring_regex(texts, r"[^\x00-\x7f]|\?", "")
    lengths = pc.utf8_length(rest)
    is_telling = pc.and_(
        pc.less(lengths, pc.utf8_length(texts)), matches(rest, "(.*[a-zA-Z]){3}.*")
    )
    return pc.if_else(is_telling, rest, pa.scalar(None, rest.type))


def _as_numbers(texts: pa.Array, are_answers: bool) -> pa.Array:
    """Each as the number or boolean that it spells would be spelt, or null if it is none."""
    text = pc.utf8_lower(pc.utf8_trim_whitespace(texts))
    yes, no = (YES, NO) if are_answers else (("true",), ("false",))
    for pattern, replacement in (
        (f"^({'|'.join(yes)})$", "1"),
        (f"^({'|'.join(no)})$", "0"),
        (r"^\+?(-?)0*(\d)", r"\1\2"),
        (r"(\.\d*[1-9])0+$|\.0*$", r"\1"),
    ):
        text = pc.replace_substring_regex(text, pattern, replacement)
    is_number = pc.match_substring_regex(text, r"^-?(\d+(\.\d+)?(e[-+]?\d+)?|inf)$")
    return pc.if_else(is_number, text, pa.scalar(None, text.type))
