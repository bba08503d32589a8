"""The arms of the experiment, control first."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from rattus_dist.errors import DataError, listing
from rattus_dist.kernels.compiled import Array
from rattus_dist.limits import MAX_ARMS
from rattus_dist.reading.columns import Kind, Labels

Arm = str | int | float | bool
_SAME_ARM = {"false": "0", "true": "1"}


def label_of(arm: Any) -> str:
    """An arm's text, in which False is 0, and 1.0 is 1."""
    if isinstance(arm, float | np.floating) and float(arm).is_integer():
        arm = int(arm)
    return _SAME_ARM.get(str(arm).lower(), str(arm))


def _as_number(arm: Any) -> float | str:
    try:
        return float(f"{float(arm):.7g}") if float(arm) % 1 else float(arm)  # As float32 does.
    except ValueError:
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
        if (found := self.find(arm)) is None:
            raise DataError(f"There is no arm {arm!r}; the arms are {listing(self.values)}.")
        return found

    def of_rows(self, treatment: Labels) -> Array:
        """Each row's arm. An unknown one means a changed source, which the checksum reports."""
        used = np.flatnonzero(np.bincount(treatment.indices)[: len(treatment.levels)])
        positions = np.zeros(len(treatment.levels), np.uint8)
        texts = treatment.levels.take(pa.array(used[: MAX_ARMS + 1])).to_pylist()
        positions[used[: len(texts)]] = [self.find(text) or 0 for text in texts]
        return treatment.spread(positions, 0)


def find_arms(found: Iterable[Arm], control: Any, column: str) -> Arms:
    values = sorted(found)
    if len(values) > MAX_ARMS:
        raise DataError(
            f"The treatment {column!r} has more than {MAX_ARMS} values, which is the limit on "
            f"arms ({listing(values[:4])}, ...). If it is continuous, group it into a few arms."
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


def require_same_arms(found: Iterable[Arm], arms: Arms, column: str) -> None:
    found = sorted(found)
    if {arms.find(arm) for arm in found} != set(range(len(arms))):
        raise DataError(
            f"The treatment {column!r} has the arms {listing(found)}, "
            f"but the model has {listing(arms.values)}."
        )
