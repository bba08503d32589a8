"""Signs that the treatment or a feature says who chose to take up an offer."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from rattus_dist.kernels.compiled import Array
from rattus_dist.reading.outcome_leaks import OutcomeSample
from rattus_dist.reading.roles import Roles

ON_TAKE_UP = (
    "For the effect of taking up an offer, fit on the offer, and pass the take-up as "
    "received, or to metrics.complier_effect. It is no feature."
)
_WORDS = re.compile(
    r"(?<![a-z])(opened|clicked|redeemed|complied|accepted|participated|t(ake|ook).?up)(?![a-z])"
)
_OF_AN_OFFER = re.compile(r"(took|taken|used|received)([ _]?(it|offer|coupon|treatment))?")
_FALSE_ALARM_RATE = 1e-7


def follows_an_offer(name: str) -> bool:
    """Whether a column's name says that it is of who took one up."""
    return bool(_WORDS.search(name.lower()) or _OF_AN_OFFER.fullmatch(name.lower()))


def take_up_cautions(sample: OutcomeSample, roles: Roles, rows_per_key: float) -> Iterator[str]:
    features, arms, _, counts = sample.columns()
    treatment, codes = str(roles.treatment).strip("<>"), pd.factorize(arms)[0]
    for name, values in zip(roles.features, features):
        if _is_one_sided(values, codes, counts / rows_per_key):
            yield (
                f"One of the two values of {name!r} never occurs with some arm. If {name!r} or "
                f"{treatment!r} says who took up an offer, the effects are biased. {ON_TAKE_UP}"
            )
            return
    if _WORDS.search(treatment.lower()):
        yield (
            f"The treatment {treatment!r} sounds like something that people chose. If so, those "
            f"who did differ from the others, and the effects are biased. {ON_TAKE_UP}"
        )


def _is_one_sided(values: Array, arms: Array, counts: Array) -> bool:
    """Whether a column has two values, of which just one is found in all arms."""
    levels, distinct = pd.factorize(values, use_na_sentinel=False)
    if len(distinct) != 2:
        return False
    table = np.zeros((2, arms.max() + 1))
    np.add.at(table, (levels, arms), counts)
    lacks = table == 0
    by_chance = (1 - lacks @ table.sum(axis=0) / table.sum()).clip(0) ** table.sum(axis=1)
    return bool(lacks.any(axis=1).sum() == 1 and by_chance.min() < _FALSE_ALARM_RATE)
