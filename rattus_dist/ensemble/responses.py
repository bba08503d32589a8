"""From blocks that carry several responses, to those of one outcome."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from rattus_dist.engines.passes import Blocks
from rattus_dist.errors import DataError
from rattus_dist.kernels.blocks import NO_CHANCES, Block
from rattus_dist.reading.imbalance import FALSE_ALARM_RATE
from rattus_dist.reading.profile import Profile


def with_outcome(profile: Profile, keeps_others: bool) -> partial[Block]:
    """Makes the profile's outcome a block's own, and drops the rows that lack it."""
    outcome, place = profile.outcome, profile.roles.all_outcomes.index(profile.roles.outcome)
    return partial(_with_outcome, place, outcome.centre, outcome.is_binary, keeps_others)


def _with_outcome(
    place: int, centre: float, is_binary: bool, keeps_others: bool, block: Block
) -> Block:
    if (is_missing := np.isnan(block.responses[:, place])).any():
        block = block.take(np.flatnonzero(~is_missing))
    outcome = (block.responses[:, place] - centre).astype(np.uint8 if is_binary else float)
    return replace(
        block, outcome=outcome, responses=block.responses if keeps_others else NO_CHANCES
    )


def of_outcome(blocks: Blocks, profile: Profile, keeps_others: bool) -> Blocks:
    """`profile` is that outcome's own."""
    select = with_outcome(profile, keeps_others)
    if profile.n_rows == blocks.fingerprint.n_rows:
        return blocks.mapped(select)
    return blocks.thinned(select, "Leaving out missing outcomes")


def require_missing_alike(sample: Block, profile: Profile) -> None:
    """The rows that have the outcome must still be an experiment. Theirs are inverse weights."""
    name = profile.roles.outcome
    is_missing = np.isnan(sample.responses[:, profile.roles.all_outcomes.index(name)])
    weights, squares, missing = (
        np.bincount(sample.arm, summands).clip(1e-300)
        for summands in (sample.weights, sample.weights**2, sample.weights * is_missing)
    )
    shares, n_rows = missing / weights, weights**2 / squares / profile.rows_per_key
    share = np.average(shares, weights=n_rows)
    chi_square = n_rows @ (shares - share) ** 2 / max(share * (1 - share), 1e-12)
    if special.chdtrc(len(shares) - 1, chi_square) < FALSE_ALARM_RATE:
        raise DataError(
            f"The outcome {name!r} is missing in {shares.min():.1%} of one arm and in "
            f"{shares.max():.1%} of another, so the rows that have it cannot be compared. If "
            "missing means none, as for a refund without a purchase, fill in 0."
        )
