"""Whether held-out rows got their doses as a model's training rows did."""

from functools import partial

import numpy as np

from rattus_dist.errors import DataError
from rattus_dist.evaluation.fields import Fields
from rattus_dist.evaluation.half_samples import N_GROUPS, groups_of
from rattus_dist.inference.totals import Summands, Totals
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.dose import DoseModel
from rattus_dist.reading.profile import Profile

# Of the rows. So few may have a dose beyond the model's, which counts as its nearest.
_MOST_OUTSIDE = 0.01
# In nats a row. Chances from a thousand training rows leave about half of this by themselves.
_MOST_SURPRISE = 0.1


def require_like_doses(model: DoseModel, profile: Profile) -> None:
    column = profile.roles.treatment
    (doses, counts), (low, high) = profile.doses.levels, model.basis.knots[[0, -1]]
    if (share := counts[~model.covers(doses)].sum() / counts.sum()) > _MOST_OUTSIDE:
        raise DataError(
            f"In {share:.0%} of the rows the dose {column!r} lies outside {low:.4g} to {high:.4g}, "
            "where the model's did. Is it in other units? If not, drop those rows."
        )
    if len(np.unique(model.arms.bands(doses))) < 2:
        raise DataError(f"The dose {column!r} hardly varies in these rows, so they show no effect.")


def _surprise(fields: Fields, block: Block) -> Summands:
    """How much less likely each row's dose was than the chances expect. Its mean should be 0."""
    logs = np.log(chances := fields.propensities(block))
    surprise = sum(chances * logs) - logs[block.arm, np.arange(len(block))]
    yield groups_of(block.key), fields.sample_weights(block) * [np.ones(len(block)), surprise]


def surprise_of(fields: Fields) -> Totals:
    return Totals((N_GROUPS, 2), partial(_surprise, fields))


def check_rule(by_group: Array) -> None:
    """From the sums of `surprise_of`."""
    mean = by_group[:, 1].sum() / (weight := by_group[:, 0].sum())
    se = np.linalg.norm(by_group[:, 1] - mean * by_group[:, 0]) / weight
    if mean - 3 * se > _MOST_SURPRISE:
        raise DataError(
            "These rows' doses follow the features, but not by the rule that the model learnt. "
            "Judge it on rows whose doses were random, or pass as strata the groups within which "
            "they were."
        )
