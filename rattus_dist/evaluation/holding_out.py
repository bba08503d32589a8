"""Judging a model on rows that trained it, by the predictions of its parts that lacked each."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from rattus_dist.errors import DataError, listing
from rattus_dist.evaluation.fields import Fields, unpacked_codes
from rattus_dist.evaluation.outlook import outlook_of
from rattus_dist.evaluation.ranks import Cuts, cut_scores, ranks_of
from rattus_dist.evaluation.rows import EvaluationRows, share_text
from rattus_dist.inference.resampling import KeySum
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import N_FOLDS
from rattus_dist.models.base import Model
from rattus_dist.reading.profile import Profile
from rattus_dist.reading.roles import Roles, is_attached
from rattus_dist.reading.sample import Sample, content_hashes, merged_samples

_Shift = tuple[Model, slice, Array]
"""A model, its rows of the scores, and what to add to them by fold."""


def seen_share(model: Model, profile: Profile) -> float:
    """Of the profile's rows, those that the model was fitted on."""
    if model.training_rows is None:
        return 0.0
    outcome = str(profile.roles.outcome)
    is_same = outcome == model.roles.outcome and not is_attached(outcome)
    return model.training_rows.share_of(profile.outcome.marks, is_same_outcome=is_same)


def is_keyed_alike(fitted: Roles, roles: Roles) -> bool:
    """A row's key says which parts of the model lacked it."""
    if "stratum" in (fitted.unit, roles.unit):
        return fitted.unit == roles.unit
    then, now = fitted.key_column, roles.key_column
    if then is None or now is None:
        return then == now and len(fitted.responses) == len(roles.responses)
    return then == now or is_attached(then) or is_attached(now)


def flattering(share: float, remedy: str) -> DataError:
    return DataError(
        f"The model was fitted on {share_text(share)} of these rows, where even pure noise can "
        f"look like skill. {remedy}"
    )


def require_held_out(model: Model, roles: Roles, share: float) -> None:
    if model.kind == "tree":
        raise flattering(
            share,
            "A tree has no held-out predictions, so use other rows, as `train --holdout` does. "
            "Its leaf_table() is honest as it stands.",
        )
    if not is_keyed_alike(model.roles, roles):
        raise _other_keys(model, share)


def _other_keys(model: Model, share: float) -> DataError:
    key = model.roles.key_column
    beside = f", and all of {listing(model.roles.responses)}" * bool(model.roles.responses)
    needed = f"no id_col and no cluster{beside}" if key is None else f"the same values in {key!r}"
    return flattering(share, f"For held-out predictions it needs {needed}, as in the fit.")


def with_held_out(rows: EvaluationRows) -> EvaluationRows:
    """With the first model's as the part "held out" and, unless there is one, "expected"."""
    model, fields = rows.models[0], rows.fields
    blocks = rows.blocks.mapped(partial(_with_expected, model, fields)).kept("Holding out")
    end = max(place.stop for place in fields.places.values())
    added = {
        "expected": slice(end, end + fields.n_arms),
        "held out": slice(end + 1, end + fields.n_arms),
    }
    places = added | dict(fields.places)
    if (listed := places.get("outlook")) is not None:
        first = end + fields.n_arms
        places |= {
            "listed outlook": listed,
            "outlook": slice(first, first + listed.stop - listed.start),
        }
    fields = replace(fields, places=places)
    return replace(rows, blocks=blocks, fields=fields, is_held_out=model.kind != "tree")


def _with_expected(model: Model, fields: Fields, block: Block) -> Block:
    codes, baseline = fields.codes(block), np.zeros(len(block))
    if model.baseline is not None and "expected" not in fields.places:
        baseline = model.baseline.values(codes, model.folds_of(block.key))
    parts = [block.values, baseline, effects := model.effects_for_scores(codes, block.key)]
    if "outlook" in fields.places:
        parts.append(outlook_of(model, codes, True, [effects], block.key))
        parts.append(fields.part("outlook", block)[fields.outlook_width :])
    return replace(block, values=np.vstack(parts))


def with_held_out_scores(rows: EvaluationRows, seen: Mapping[int, Model]) -> EvaluationRows:
    """`seen` are the models that trained on the rows, by their place. Two passes, and a check."""
    for model in seen.values():
        known = model.training_rows
        if known is not None and known.are_exactly(rows.profile.outcome.marks):
            (key_sum,) = rows.blocks.total(KeySum(), "Checking the rows")
            if key_sum != known.key_sum:
                raise _other_keys(model, 1.0)
    fields, profile = rows.fields, rows.profile.without_features()
    n_scores, size = len(rows.models) * (fields.n_arms - 1), max(rows.profile.features.size, 2**14)
    blocks = rows.blocks.mapped(partial(_with_scores, seen, fields)).kept("Holding out")
    end = max(place.stop for place in fields.places.values())
    places = {"listed scores": fields.places["scores"], "scores": slice(end, end + n_scores)}
    fields = replace(fields, places={**fields.places, **places})

    sampled = blocks.tasks.map(partial(_sample, fields, size))
    profile.features = sample = sampled.reduce(
        merged_samples, 8 * size * (n_scores + 3), "Sampling"
    )
    scores, keys, shifts = np.array(sample.columns[:-1]), sample.columns[-1], []
    for place, model in seen.items():
        at = slice(place * model.n_contrasts, (place + 1) * model.n_contrasts)
        if model.kind != "forest":
            shifts.append((model, at, _fold_shifts(model, scores[at], keys, sample.counts)))
    sample.columns = list(_shifted(shifts, scores, keys)[: len(rows.cuts)])
    cuts = cut_scores(profile)
    blocks = blocks.mapped(partial(_with_ranks, shifts, cuts, fields)).kept("Ranking")
    return replace(rows, blocks=blocks, fields=fields, cuts=cuts, profile=profile)


def _with_scores(seen: Mapping[int, Model], fields: Fields, block: Block) -> Block:
    stacked = fields.part("scores", block)
    scores = np.split(stacked, len(stacked) // (fields.n_arms - 1))
    for place, model in seen.items():
        if place == 0:
            scores[0] = fields.part("held out", block)
        else:
            codes = unpacked_codes(fields.part("rival codes", block), model.binning.width)
            scores[place] = model.effects_for_scores(codes, block.key)
    return replace(block, values=np.vstack([block.values, *scores]))


def _sample(fields: Fields, size: int, blocks: Iterator[Block]) -> Iterator[Sample]:
    sample = Sample(size)
    for block in blocks:
        scores = fields.part("scores", block)
        hashes = content_hashes(block.key.copy(), list(scores), np.empty((0, len(block))))
        sample.add_rows(hashes, [*scores, block.key])
    yield sample.settle()


def _fold_shifts(model: Model, scores: Array, keys: Array, counts: Array) -> Array:
    """(effects, folds): what moves each fold's mean to that of all.

    A fit's mean is high when that of the fold which it lacked is low, and that is no ranking.
    """
    folds = model.folds_of(keys)
    sizes = np.bincount(folds, counts, N_FOLDS)
    sums = np.array([np.bincount(folds, counts * effect, N_FOLDS) for effect in scores])
    return np.asarray(sums.sum(axis=1, keepdims=True) / sizes.sum() - sums / sizes.clip(1))


def _shifted(shifts: Sequence[_Shift], scores: Array, keys: Array) -> Array:
    scores = scores.copy()
    for model, at, by_fold in shifts:
        scores[at] += by_fold[:, model.folds_of(keys)]
    return scores


def _with_ranks(shifts: Sequence[_Shift], cuts: Cuts, fields: Fields, block: Block) -> Block:
    values, scores = block.values.copy(), _shifted(shifts, fields.part("scores", block), block.key)
    values[fields.places["scores"]] = scores
    if cuts:
        values[fields.places["ranks"]] = ranks_of(scores, cuts)
    return replace(block, values=values)
