"""The evaluation of a model of a dose."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rattus_dist.evaluation.dose_prices import DosePrices
from rattus_dist.evaluation.fields import Fields
from rattus_dist.evaluation.half_samples import N_GROUPS, groups_of, replicates
from rattus_dist.evaluation.r_loss import RLoss
from rattus_dist.evaluation.rows import EvaluationRows, size_text
from rattus_dist.formatting import aligned, records, significant, with_interval
from rattus_dist.inference.aipw import N_PARTS, PREDICTED, effect_of, means_of
from rattus_dist.inference.totals import Summands, Totals, summed
from rattus_dist.kernels.blocks import Block

TITLES = {
    "explained": "Variance that the curves explain",
    "heterogeneity": "Of that, beyond one curve for all",
    "slope": "Calibration slope; 1 is right",
    "explained_difference": "Explained, less the other model's",
}


@dataclass(frozen=True, repr=False)
class DoseEvaluation:
    """How well the curves fit other rows. Intervals have the confidence 1 - `alpha`."""

    overall: pd.DataFrame
    """By metric: value, se, lower and upper."""
    by_dose: pd.DataFrame
    """The rows near each dose, and its `predicted` and `observed` effect with an interval."""
    is_binary: bool
    alpha: float
    training_share: float = 0.0
    """Roughly how many of the rows the model was fitted on. Above 0, the figures flatter it."""
    is_logged: bool = False
    """Whether the rows are from lists that logged their chances."""

    @property
    def arm_rows(self) -> dict[Any, int]:
        return dict(zip(self.by_dose["dose"], self.by_dose["rows"].tolist()))

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON."""
        return {
            "n_rows": sum(self.arm_rows.values()),
            "alpha": self.alpha,
            "training_share": self.training_share,
            "overall": records(self.overall.reset_index()),
            "by_dose": records(self.by_dose),
        }

    def __repr__(self) -> str:
        overall = [
            (TITLES[name], with_interval(row.value, row.lower, row.upper))
            for name, row in self.overall.iterrows()
            if name in TITLES
        ]
        by_dose = [("Dose", "Rows", "Predicted", "Observed")] + [
            (
                f"{row.dose:g}",
                f"{row.rows:,}",
                significant(row.predicted, signed=True),
                with_interval(row.observed, row.lower, row.upper),
            )
            for row in self.by_dose.itertuples()
        ]
        first = size_text(sum(self.arm_rows.values()), self.alpha, self.training_share)
        title = "Mean effect, over the least dose that each row has support for"
        return "\n".join([first, "", *aligned(overall, "<<"), "", title, *aligned(by_dose, ">>><")])


def _summands(fields: Fields, prices: DosePrices, block: Block) -> Summands:
    """By group and dose: its rows, and over those with support for it the prediction and scores."""
    scores, amounts = prices.scores(fields, block), fields.amounts(block)
    first = groups_of(block.key) * fields.n_arms
    yield first + block.arm, np.eye(2 + 2 * N_PARTS)[:, :1] + np.zeros(len(block))
    for band, is_open in enumerate(prices.is_open(amounts)):
        actions = prices.for_all(amounts, band)
        predicted = scores.sample_weight * prices.predicted(
            fields.forecast(block, 0), amounts, actions
        )
        summands = [np.zeros(len(block)), predicted, *scores.summands(actions)]
        yield np.where(is_open, first + band, -1), summands


@np.errstate(all="ignore")  # A dose may have no rows.
def dose_evaluation_of(rows: EvaluationRows, alpha: float) -> DoseEvaluation:
    loss, uncertainty = RLoss(rows), rows.uncertainty(alpha)
    explained, *others = loss.error_removed
    overall = {
        "explained": explained,
        "heterogeneity": explained - loss.by_average,
        "slope": loss.slope,
    }
    for other in others[:1]:
        overall |= {"explained_against": other, "explained_difference": explained - other}
    summands = partial(_summands, rows.fields, DosePrices.for_arms(rows.arms, 1.0, 0.0, None))
    totals = Totals((N_GROUPS, len(rows.arms), 2 + 2 * N_PARTS), summands)
    sums = replicates(summed(rows.blocks, [totals], "Evaluating")[0])
    by_dose = {
        "dose": rows.arms.values,
        "rows": sums[0, :, 0].astype(int),
        "predicted": sums[0, :, 1] / sums[0, :, 2 + PREDICTED],
        **uncertainty.bounds(effect_of(means_of(sums[..., 2:]))),
    }
    by_metric = uncertainty.bounds(np.column_stack(list(overall.values())))
    return DoseEvaluation(
        pd.DataFrame(by_metric, pd.Index(overall, name="metric")),
        pd.DataFrame(by_dose).rename(columns={"value": "observed"}),
        rows.profile.outcome.is_binary,
        alpha,
        rows.seen,
        bool(rows.profile.roles.logged),
    )
