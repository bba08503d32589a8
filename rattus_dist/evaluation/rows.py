"""Evaluation rows: the two scans of a fit, with other values in the place of bin codes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from rattus_dist import progress
from rattus_dist.engines.base import Partitions, Table
from rattus_dist.engines.passes import Blocks
from rattus_dist.ensemble.responses import of_outcome
from rattus_dist.errors import warn
from rattus_dist.evaluation.fields import Fields, packed_codes, packed_width
from rattus_dist.evaluation.folds import Folds
from rattus_dist.evaluation.half_samples import Uncertainty
from rattus_dist.evaluation.lots import lots_by_id
from rattus_dist.evaluation.ranks import Cuts, ranks_of, rows_to_sample
from rattus_dist.evaluation.responses import without_censoring
from rattus_dist.inference.totals import measured
from rattus_dist.kernels.cells import Lanes, Scale
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.base import Model
from rattus_dist.reading.arms import Arms, require_same_arms
from rattus_dist.reading.encoding import encode_table
from rattus_dist.reading.profile import Profile
from rattus_dist.reading.profiling import no_values, scanned_twice
from rattus_dist.reading.roles import Roles

Values = Callable[[pa.RecordBatch], Array]
"""Gives (columns, rows) for a batch."""


@dataclass(frozen=True)
class Columns:
    """Something for each row to carry."""

    widths: Mapping[str, int]
    """The parts of the values, by name and in order."""
    values: Values
    needs: Mapping[str, str] = field(default_factory=dict)
    """Any more of the table's columns that they are made from, as `Needs` has them."""
    itemsize: int = 8
    needs_untreated: bool = False
    """Whether they are of use only with each model's expected outcome under control."""
    needs_outlook: bool = False
    """Or with its `outlook`."""
    needs_outcomes: bool = False
    """Whether the rows must have all outcomes of the fit."""
    n_lots: int = 0


@dataclass(frozen=True)
class EvaluationRows:
    blocks: Blocks
    scale: Scale
    profile: Profile
    arms: Arms
    fields: Fields
    survival: pd.DataFrame | None = None
    """Of a censored time: each arm's curve."""
    n_missing: int = 0
    """The rows that were left out, as they have only other outcomes."""
    cuts: Cuts = field(default_factory=list)
    """Of the part "ranks"."""
    # The rest is known where models are evaluated.
    models: Sequence[Model] = ()
    table: Table | None = None
    folds: Folds | None = None
    """If the first model's predictions are those of its stand-ins."""
    seen: float = 0.0
    """The share of the rows that the first model was fitted on."""
    is_held_out: bool = False
    """Whether the first model's parts were chosen so that none had seen the row."""
    outcome_means: Array = field(default_factory=lambda: np.empty(0))
    """By arm, less the profile's centre."""
    n_groups: int = 0
    """Of the half-samples, that hold rows; or 0 if some arm lies in one alone."""

    @property
    def units(self) -> Lanes:
        return self.scale.units(precise=True)

    @property
    def is_other_outcome(self) -> bool:
        """Whether it is known not to be the one that the first model predicts."""
        return bool(self.models) and self.profile.roles.has_other_outcome(self.models[0].roles)

    def uncertainty(self, alpha: float) -> Uncertainty:
        return Uncertainty(alpha, self.n_groups)

    def warn_if_trimmed(self, arm: object, n_trimmed: int) -> None:
        if n_trimmed:
            warn(
                f"Dropped {n_trimmed:,} of {self.profile.n_rows:,} rows from the effect of "
                f"{arm!r}, as their propensity is {self.profile.roles.trimming.reason}."
            )


def share_text(share: float) -> str:
    return "all" if share > 0.97 else f"about {max(share, 0.01):.0%}"


def size_text(n_rows: int, alpha: float, seen: float) -> str:
    """The first line of an evaluation."""
    note = f". The model trained on {share_text(seen)} of them, so its scores are the held-out ones"
    return f"{n_rows:,} rows; {100 * (1 - alpha):g}% intervals{note * bool(seen)}"


@dataclass(frozen=True)
class Scan:
    """What the first scan found, and the batches for the second."""

    batches: Partitions
    profile: Profile

    def rows(
        self, arms: Arms, columns: Sequence[Columns], needs_keys: bool, coder: Model | None = None
    ) -> EvaluationRows:
        """A censored time is scored by the part "codes", which the `coder` made."""
        self.profile.warn()
        roles = self.profile.roles
        if not roles.is_dose:
            require_same_arms(self.profile.arms, arms, str(roles.treatment))
        if roles.id_col and (n_lots := max((column.n_lots for column in columns), default=0)):
            lots = partial(lots_by_id, roles.id_col, n_lots)
            columns = [*columns, Columns({"lots": n_lots}, lots)]
        widths = {name: width for column in columns for name, width in column.widths.items()}
        ends = np.cumsum([0, *widths.values()]).tolist()
        places = dict(zip(widths, map(slice, ends, ends[1:])))
        values = partial(_stacked, [column.values for column in columns])
        nbytes = ends[-1] * max((column.itemsize for column in columns), default=0)
        blocks, scale = encode_table(self.batches, self.profile, arms, values, nbytes, needs_keys)
        trimming = roles.trimming if roles.trims_by_arm else None
        fields = Fields(places, len(arms), bool(roles.propensity), trimming=trimming)
        profile, survival = self.profile, None
        if roles.is_censored and coder is not None:
            blocks, survival = without_censoring(blocks, scale, profile, fields, coder)
        if roles.responses:
            profile = profile.of_outcome(roles.outcome)
            blocks = of_outcome(blocks, profile, keeps_others=bool(roles.outcomes))
            scale = replace(scale, n_rows=profile.n_rows, is_binary=profile.outcome.is_binary)
            scale = measured(blocks, scale)
        n_missing = self.profile.n_rows - profile.n_rows
        return EvaluationRows(blocks, scale, profile, arms, fields, survival, n_missing)

    def ranked_rows(
        self, arms: Arms, scores: Values, cuts: Cuts, needs_keys: bool
    ) -> EvaluationRows:
        """With nothing but the ranks of the scores."""
        ranks = Columns({"ranks": len(cuts)}, partial(ranked, scores, cuts), itemsize=4)
        return replace(self.rows(arms, [ranks], needs_keys), cuts=cuts)


def codes_of(model: Model, names: Sequence[str], part: str = "codes") -> Columns:
    return Columns({part: packed_width(model.binning.width)}, partial(_codes, model, names))


def _codes(model: Model, names: Sequence[str], batch: pa.RecordBatch) -> Array:
    return packed_codes(model.binning.encode(batch, names))


def ranked(scores: Values, cuts: Cuts, batch: pa.RecordBatch) -> Array:
    return ranks_of(scores(batch), cuts)


def _stacked(parts: Sequence[Values], batch: pa.RecordBatch) -> Array:
    values = [part(batch) for part in parts] or [np.empty((0, len(batch)), np.uint8)]
    return np.ascontiguousarray(np.vstack(values))


@contextmanager
def first_scan(
    table: Table, roles: Roles, scores: Values | None = None, unused: Sequence[str] = ()
) -> Iterator[Scan]:
    """The profile has a sample of any `scores`, and tallies of any `unused` columns."""
    size = 1 if scores is None else rows_to_sample(table)
    describe: Any = scores or no_values
    with progress.job(), scanned_twice(table, roles, size, describe, unused) as (profile, batches):
        profile.find_units()
        yield Scan(batches, profile)
