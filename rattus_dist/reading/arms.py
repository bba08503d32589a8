"""The arms of the experiment, control first."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from rattus_dist.errors import DataError, ParameterError, listing, warn
from rattus_dist.files.spellings import twins_in
from rattus_dist.kernels.compiled import Array
from rattus_dist.limits import MAX_ARMS
from rattus_dist.reading.columns import Kind, Labels

Arm = str | int | float | bool
_SAME_ARM = {"false": "0", "true": "1"}
_CHANCE_WORDS = {"p", "pr", "prob", "probability", "propensity", "chance", "of", "score", "share"}
_MANY_AMOUNTS = 10
_ON_DOSES = "For a continuous dose or any amount, use DoseResponseEnsemble, or --dose."


def label_of(arm: Any) -> str:
    """An arm's text, in which False is 0, and 1.0 is 1."""
    if isinstance(arm, float | np.floating) and float(arm).is_integer():
        arm = int(arm)
    return _SAME_ARM.get(str(arm).lower(), str(arm))


def _as_number(arm: Any) -> float | str:
    try:
        return float(f"{float(arm):.7g}") if float(arm) % 1 else float(arm)  # As float32 does.
    except (TypeError, ValueError):
        return str(arm)


def arm_from(text: str, kind: Kind) -> Arm:
    if kind == "boolean":
        return text == "True"
    if kind in ("number", "code"):
        return int(text) if text.lstrip("-").isdigit() else float(text)
    return text


@dataclass(frozen=True)
class Arms:
    values: tuple[Arm, ...]

    def __len__(self) -> int:
        return len(self.values)

    def find(self, arm: Any) -> int | None:
        """The arm's position. Text finds a number, since flags and files give arms as text."""
        for spell in (str, label_of, _as_number):
            known = [spell(value) for value in self.values]
            if spell(arm) in known:
                return known.index(spell(arm))
        return None

    def position(self, arm: Any) -> int:
        if (position := self.find(arm)) is None:
            raise DataError(f"There is no arm {arm!r}; the arms are {listing(self.values)}.")
        return position

    def pair(self, reference: Any, treated: Any) -> tuple[int, int]:
        """The positions of two arms that are given as labels, as positions, or as None."""
        if np.ndim(reference) or np.ndim(treated):
            raise ParameterError("T0 and T1 are one arm each; predict gives every arm's effect.")
        if reference is None:
            has_zero = self.find(0) is not None and (
                treated is not None or self.find(1) is not None
            )
            reference = 0 if has_zero else self.values[0]
            if treated is None and not has_zero:
                return 0, 1
            if self.find(treated) == self.find(reference) and treated == 1:
                return 0, 1  # The control against itself is not what was meant.
            if self.find(treated) is None and self._is_position(treated):
                return 0, int(treated)
        given = (reference, 1 if treated is None else treated)
        labelled = [self.find(arm) for arm in given]
        if None not in labelled or not all(map(self._is_position, given)):
            return self.position(given[0]), self.position(given[1])
        for arm, position, other in zip(given, labelled, reversed(given)):
            if position not in (None, arm, other):
                raise ParameterError(
                    f"{arm} is both a label and another arm's position in {listing(self.values)}; "
                    "give T0 and T1 as labels."
                )
        return int(given[0]), int(given[1])

    def _is_position(self, arm: Any) -> bool:
        return isinstance(arm, int | np.integer) and 0 <= int(arm) < len(self)

    def of_rows(self, treatment: Labels) -> Array:
        """Each row's arm. An unknown one means a changed source, which the checksum reports."""
        used = np.flatnonzero(np.bincount(treatment.indices)[: len(treatment.levels)])
        positions = np.zeros(len(treatment.levels), np.uint8)
        texts = treatment.levels.take(pa.array(used[: MAX_ARMS + 1])).to_pylist()
        positions[used[: len(texts)]] = [self.find(text) or 0 for text in texts]
        return treatment.spread(positions, 0)


def named_for(name: str, arms: Sequence[Arm]) -> int | None:
    """The arm that a column's name is, or else starts or ends with, as in p_email or p2."""
    if (exact := Arms(tuple(arms)).find(name)) is not None:
        return exact
    words, lengths = _words(name), {}
    for position, label in enumerate(_words(label_of(arm)) for arm in arms):
        if label and label in (words[: len(label)], words[-len(label) :]):
            lengths[position] = len(label)
    longest = [position for position in lengths if lengths[position] == max(lengths.values())]
    return longest[0] if len(longest) == 1 else None


def is_chance_of_control(name: str, arms: Sequence[Arm]) -> bool:
    """Of two arms. A name that only mentions the control could mean either arm's."""
    words, control = set(_words(name)), {*_words(label_of(arms[0])), "control"}
    is_mentioned = named_for(name, arms) == 0 or ("control" in words and named_for(name, arms) != 1)
    if is_mentioned and not words <= control | _CHANCE_WORDS:
        if not isinstance(arms[0], str) and "control" not in words:
            return False  # Such as model_0.
        raise DataError(
            f"The propensity {name!r} could be the chance of either arm. Say whose it is, as in "
            f"{{{arms[1]!r}: {name!r}}} or --propensity {arms[1]}={name}."
        )
    return is_mentioned


def _words(text: str) -> list[str]:
    return re.findall(r"\d+(?:\.\d+)?|[^\W\d_]+", text.lower())


def columns_by_arm(names: Sequence[str | None], arms: Sequence[Arm], what: str) -> list[int]:
    """For each arm, which of as many columns is its own: by their names, or else in order."""
    named = [None if name is None else named_for(name, arms) for name in names]
    if set(named) == set(range(len(arms))):
        return [named.index(position) for position in range(len(arms))]
    for position, (name, arm) in enumerate(zip(names, named)):
        if arm not in (None, position) and isinstance(arms[arm], str):
            raise DataError(
                f"The {what} {name!r} is named for an arm, but stands in the place of "
                f"{arms[position]!r}. Name or order them for {listing(arms)}."
            )
    return list(range(len(arms)))


def find_arms(
    observed: Iterable[Arm], control: Any, column: str, order: Sequence[Arm] = ()
) -> Arms:
    """`order` is that of an ordered categorical."""
    values = sorted(
        observed, key=lambda arm: (order.index(arm) if arm in order else len(order), arm)
    )
    if twins := twins_in([arm for arm in values if isinstance(arm, str)]):
        raise DataError(
            f"The treatment {column!r} has {twins}, which differ only in case, spaces or zeros. "
            "If they are one arm, spell them alike, and if not, rename one."
        )
    if len(values) > MAX_ARMS:
        raise DataError(
            f"The treatment {column!r} has more than {MAX_ARMS} values, which is the limit on "
            f"arms ({listing(values[:4])}, ...). {_ON_DOSES}"
        )
    if len(values) >= _MANY_AMOUNTS and not any(isinstance(arm, str) for arm in values):
        warn(
            f"The treatment {column!r} has {len(values)} numbers, and as arms they share nothing. "
            + _ON_DOSES
        )
    if len(values) < 2:
        raise DataError(
            f"The treatment {column!r} has only one arm, {listing(values)}; "
            "a control and at least one other are needed."
        )
    position = Arms(tuple(values)).find(0 if control is None else control)
    if position is None:
        problem = "No arm is 0 or False" if control is None else f"There is no arm {control!r}"
        raise DataError(
            f"{problem}: the treatment {column!r} has {listing(values)}. "
            "Set control to the one that is the control."
        )
    return Arms((values.pop(position), *values))


def require_same_arms(observed: Iterable[Arm], arms: Arms, column: str) -> None:
    observed = sorted(observed)
    if {arms.find(arm) for arm in observed} != set(range(len(arms))):
        raise DataError(
            f"The treatment {column!r} has the arms {listing(observed)}, "
            f"but the model has {listing(arms.values)}."
        )
