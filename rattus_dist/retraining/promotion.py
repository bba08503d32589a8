"""The rule by which a new model replaces the current one."""

import math
from collections.abc import Mapping

from rattus_dist.formatting import significant
from rattus_dist.retraining.config import Promotion

Measure = Mapping[str, float]
"""A value and its se."""


def _text(measure: Measure) -> str:
    return f"{significant(measure['value'])} (standard error {significant(measure['se'], 2)})"


def decide(
    rule: Promotion, qinis: Mapping[str, Measure], when_trained: Measure | None
) -> tuple[bool, str]:
    """Whether to promote, and why. `when_trained` is the current model's Qini on its own night.

    Each test is written so that a NaN fails it.
    """
    new = qinis["qini"]
    beats_chance = new["value"] > rule.evidence * new["se"]
    if when_trained is None:
        caution = "" if beats_chance else ", which is not clearly above chance"
        return True, f"Promoted as the first model. Its Qini is {_text(new)}{caution}."
    if not beats_chance:
        return False, f"Rejected: its Qini, {_text(new)}, is not clearly above chance."

    current, difference = qinis["qini_against"], qinis["qini_difference"]
    compared = f"Qini differs from the current model's by {_text(difference)}"
    if not difference["value"] >= -rule.tolerance * difference["se"]:
        return False, f"Rejected as worse: its {compared}."
    # Corrupt rows spoil both models' scores alike, so the comparison alone would miss them.
    fall = when_trained["value"] - current["value"]
    has_fallen = fall > rule.evidence * math.hypot(when_trained["se"], current["se"])
    if has_fallen and not difference["value"] > rule.evidence * difference["se"]:
        return False, (
            f"Rejected: the data has changed, as the current model's Qini fell from "
            f"{significant(when_trained['value'])} to {significant(current['value'])}, and the new "
            f"one is not clearly better: its {compared}."
        )
    return True, f"Promoted with a Qini of {_text(new)}. Its {compared}."
