"""Rows of an experiment with all that is needed to judge models on them.

An effect in any set of rows is the mean prediction there, plus the gap between the arms in what the
predictions missed. That is right if either the propensity or the predictions are. A model without a
baseline predicts nothing here, which leaves the gap between the arms' weighted outcomes.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from rattus_dist.engines.base import Table
from rattus_dist.engines.passes import Blocks
from rattus_dist.errors import ParameterError, warn
from rattus_dist.evaluation.half_samples import N_GROUPS, Uncertainty, count_groups, groups_of
from rattus_dist.evaluation.scored import Cuts, Scored, Values, cut_scores, first_scan, model_scores
from rattus_dist.inference.averaging import own_effects
from rattus_dist.inference.totals import Terms, Totals, summed, weights_of
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.cells import Scale
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.base import Model
from rattus_dist.models.holder import model_of
from rattus_dist.models.wrapped import inner_model, unwrapped, with_own_columns
from rattus_dist.reading.arms import require_same_arms
from rattus_dist.reading.encoding import encode_table, probability_columns
from rattus_dist.reading.profile import Profile
from rattus_dist.reading.roles import Roles
from rattus_dist.reading.rows import probabilities_of
from rattus_dist.tables.scoring import feature_columns, held_out, require_comparable

# A baseline that adds more noise than this is of another outcome, or is out of date.
_MOST_ADDED_NOISE = 1.05

OfBlock = Callable[[Block], Array]


@dataclass(frozen=True)
class Columns:
    """More for each row to carry."""

    needs: Mapping[str, str]
    """The table's columns that they are made from, as `Needs` has them."""
    count: int
    values: Values


@dataclass(frozen=True)
class Reader:
    """Finds the parts of a block's values. The fields from `adjusts` on are the table's."""

    places: Mapping[str, slice]
    n_arms: int
    n_features: int
    baseline_shares: Array
    adjusts: bool = False
    centre: float = 0.0
    """The residuals' mean."""
    arm_shares: Array = field(default_factory=lambda: np.empty(0))
    arm_means: Array = field(default_factory=lambda: np.empty(0))
    """Of the residuals."""
    arm_factors: Array = field(default_factory=lambda: np.empty(0))
    """What makes an arm's weights add up to the table's."""

    def part(self, name: str, block: Block) -> Array:
        return block.values[self.places.get(name, slice(0))]

    def scores(self, block: Block, model: int = 0) -> Array:
        """(treated arms, rows)."""
        return self.part("scores", block)[model * (self.n_arms - 1) :][: self.n_arms - 1]

    def codes(self, block: Block) -> Array:
        packed = np.ascontiguousarray(self.part("codes", block).T)
        return np.ascontiguousarray(packed.view(np.uint8).T[: self.n_features])

    def chances(self, block: Block) -> Array:
        """(arms, rows), or (arms, 1) where they are the same for all."""
        return self.part("chances", block) if "chances" in self.places else self.arm_shares[:, None]

    def sizes(self, block: Block) -> Array:
        """The user's weights."""
        if "chances" not in self.places:
            return weights_of(block)
        return block.weight * self.chances(block)[block.arm, np.arange(len(block))]

    def predicted(self, block: Block) -> Array:
        """The effects that the residuals lack."""
        if not self.adjusts:
            return np.zeros((self.n_arms - 1, len(block)))
        return self.part("expected", block)[1:]

    def residuals(self, block: Block) -> Array:
        left = block.outcome - self.centre
        if not self.adjusts:
            return left
        own = own_effects(self.predicted(block), self.baseline_shares, block.arm)
        return left - self.part("expected", block)[0] - own

    def robust_scores(self, block: Block) -> Array:
        """(treated arms, rows). Their weighted mean over any rows estimates the effect there."""
        pull = weights_of(block) / self.sizes(block) * self.arm_factors[block.arm]
        pull *= self.residuals(block) - self.arm_means[block.arm]
        by_arm = self.arm_means[:, None] + pull * (block.arm == np.arange(self.n_arms)[:, None])
        return self.predicted(block) + by_arm[1:] - by_arm[0]


@dataclass(frozen=True)
class Judged:
    scored: Scored
    scale: Scale
    models: Sequence[Model]
    read: Reader
    cuts: Cuts
    """If ranks were asked for."""
    seen: float
    """The share of the rows that the first model was fitted on."""
    is_held_out: bool
    """Whether the first model's parts were chosen so that none had seen the row."""
    size: float
    """The sum of the user's weights."""
    outcome_means: Array
    """By arm, less the profile's centre."""
    n_groups: int
    """That hold rows, or 0 if some arm lies in one alone."""

    @property
    def blocks(self) -> Blocks:
        return self.scored.blocks

    @property
    def profile(self) -> Profile:
        return self.scored.profile

    def uncertainty(self, alpha: float) -> Uncertainty:
        return Uncertainty(alpha, self.n_groups)

    def warn_if_seen(self) -> None:
        if self.seen:
            warn(
                f"The model was fitted on {share_text(self.seen)} of these rows, so the result "
                "flatters it: even pure noise can look like skill. Use rows that it was not "
                "trained on, as `train --holdout` does."
            )


def share_text(share: float) -> str:
    return "all" if share > 0.97 else f"about {max(share, 0.01):.0%}"


@contextmanager
def judged(
    models: Sequence[Model],
    data: Any,
    n_jobs: int | None,
    given: Mapping[str, Any],
    columns: Mapping[str, Columns] = {},
    *,
    ranks: bool = False,
    codes: bool = False,
    holds_out: bool = False,
    needs_keys: bool = True,
) -> Iterator[Judged]:
    """Two scans and a pass. The first model gives the roles, the baseline and any propensity.

    With `ranks` the scores can be ranked, and with `codes` the blocks hold the first model's. With
    `holds_out`, that model's own training rows get the predictions of parts that lacked them.
    """
    model, extra = models[0], {k: v for one in columns.values() for k, v in one.needs.items()}
    table, roles = held_out(models, data, n_jobs, extra, **given)
    names = [roles.features, *(_features_of(one, model, table, roles) for one in models[1:])]
    roles = roles.reading([name for own in names for name in own])
    scores = partial(model_scores, models, names)
    with first_scan(table, roles, scores if ranks else None) as (batches, profile):
        require_same_arms(profile.arms, model.arms, str(roles.treatment))
        seen = model.training_rows.share_of(profile.marks) if model.training_rows else 0.0
        is_keyed_alike = (roles.key_column is None) == (model.roles.key_column is None)
        is_late = holds_out and seen > 0 and is_keyed_alike

        parts = dict(columns) | {"scores": Columns({}, len(models) * model.n_contrasts, scores)}
        if roles.propensity:
            chances = partial(_chances, roles, probability_columns(roles, model.arms))
            parts["chances"] = Columns({}, len(model.arms), chances)
        if codes or is_late:
            parts["codes"] = Columns({}, -(-len(names[0]) // 8), partial(_packed, model, names[0]))
        counts = {name: one.count for name, one in parts.items()}
        counts |= {"expected": len(model.arms)} if model.expectation or is_late else {}
        ends = np.cumsum(list(counts.values())).tolist()
        places = dict(zip(counts, map(slice, [0, *ends], ends)))
        read = Reader(places, len(model.arms), len(names[0]), model.average.n[0] / model.n_rows)

        early = None if is_late or model.expectation is None else (model, names[0])
        values = partial(_values, [one.values for one in parts.values()], read, early)
        blocks, scale = encode_table(batches, profile, model.arms, values, 8 * ends[-1], needs_keys)
        if is_late:
            blocks = blocks.mapped(partial(_with_held_out, model, read)).kept("Holding out")
        cuts = cut_scores(profile) if ranks else []
        rows = Scored(blocks, scale.units(precise=True), profile, model.arms, [])
        facts = _table_facts(blocks, replace(read, adjusts=model.expectation is not None))
        is_held_out = is_late and model.kind != "tree"
        yield Judged(rows, scale, models, facts[0], cuts, seen, is_held_out, *facts[1:])


def judged_models(
    estimator: Any,
    against: Any,
    data: Any,
    given: Mapping[str, Any],
    columns: Mapping[str, Columns] = {},
    **options: bool,
) -> AbstractContextManager[Judged]:
    """`judged` for an estimator or a pipeline, and perhaps a second estimator."""
    models = [model_of(one) for one in (estimator, against) if one is not None]
    if against is not None and (inner_model(estimator)[1] or inner_model(against)[1]):
        raise ParameterError(
            "Pipelines with steps cannot be compared; pass their models and input."
        )
    inner, rows, roles = unwrapped(estimator, data, given)
    if rows is not data and (names := [name for one in columns.values() for name in one.needs]):
        rows = with_own_columns(rows, data, names)
    return judged(models, rows, inner.n_jobs, roles, columns, **options)


def _features_of(other: Model, model: Model, table: Table, roles: Roles) -> tuple[str, ...]:
    require_comparable(model, other)
    return feature_columns(other, table, besides=[*roles.other_columns, *roles.extra])


def _chances(roles: Roles, order: Array, batch: pa.RecordBatch) -> Array:
    return np.asarray(probabilities_of(batch, roles)).T[order]


def _packed(model: Model, names: Sequence[str], batch: pa.RecordBatch) -> Array:
    """Eight codes in the bytes of each float, which is only ever copied."""
    codes = np.zeros((len(batch), -(-len(names) // 8) * 8), np.uint8)
    codes[:, : len(names)] = model.binning.encode(batch, names, is_new=False).T
    return codes.view(float).T


def _values(
    parts: Sequence[Values],
    read: Reader,
    early: tuple[Model, Sequence[str]] | None,
    batch: pa.RecordBatch,
) -> Array:
    found = [part(batch) for part in parts]
    if early is not None:
        model, names = early
        assert model.expectation is not None
        expected = model.expectation.values(model.binning.encode(batch, names, is_new=False))
        effects = np.vstack(found)[read.places["scores"]][: model.n_contrasts]
        average = model.contrasts.versus_control(model.average.effect).T
        found += [expected[None], np.where(np.isnan(effects), average, effects)]
    return np.ascontiguousarray(np.vstack(found), float)


def _with_held_out(model: Model, read: Reader, block: Block) -> Block:
    codes, expected = read.codes(block), np.zeros(len(block))
    if model.expectation is not None:
        expected = model.expectation.values(codes, model.folds_of(block.key))
    effects = model.effects_for_scores(codes, block.key)
    return replace(block, values=np.vstack([block.values, expected, effects]))


def _by_arm(read: Reader, block: Block) -> Terms:
    weight, outcome, left = weights_of(block), block.outcome.astype(float), read.residuals(block)
    squares = (outcome**2, left**2) if read.adjusts else (0, 0)
    powers = [weight * one for one in (1, outcome, left, *squares)]
    yield groups_of(block.key) * read.n_arms + block.arm, [read.sizes(block), *powers]


def _table_facts(blocks: Blocks, read: Reader) -> tuple[Reader, float, Array, int]:
    totals = Totals((N_GROUPS, read.n_arms, 6), partial(_by_arm, read))
    (by_group,) = summed(blocks, [totals], "Weighing the arms")
    sizes, weights, *sums = by_group.sum(axis=0).T
    outcome, left, outcome_squares, left_squares = sums / weights
    noise, noise_left = (outcome_squares - outcome**2).sum(), (left_squares - left**2).sum()
    adjusts = read.adjusts and noise_left <= _MOST_ADDED_NOISE * noise
    means = left if adjusts else outcome
    centre = float(np.average(means, weights=sizes))
    read = replace(
        read,
        adjusts=adjusts,
        centre=centre,
        arm_shares=sizes / sizes.sum(),
        arm_means=means - centre,
        arm_factors=sizes.sum() / weights,
    )
    return read, float(sizes.sum()), outcome, count_groups(by_group[..., 0] > 0)
