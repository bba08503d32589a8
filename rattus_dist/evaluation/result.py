"""The tables of an evaluation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from rattus_dist.errors import ParameterError
from rattus_dist.evaluation.curves import Runs
from rattus_dist.evaluation.dose_result import DoseEvaluation, dose_evaluation_of
from rattus_dist.evaluation.half_samples import Uncertainty
from rattus_dist.evaluation.ranking import (
    N_DECILES,
    Ranker,
    Ranking,
    Replicated,
    coarse_starts,
)
from rattus_dist.evaluation.ranks import quantile_starts
from rattus_dist.evaluation.rows import EvaluationRows, size_text
from rattus_dist.formatting import records, significant, with_interval
from rattus_dist.inference.estimation import critical_value
from rattus_dist.kernels.compiled import Array


@dataclass(frozen=True, repr=False)
class Evaluation:
    """How well scores rank rows by their effect. Intervals have the confidence 1 - `alpha`."""

    summary: pd.DataFrame
    """By (arm, metric): value, se, lower and upper of qini, autoc, uplift_at_k, average_effect."""
    overall: pd.DataFrame
    """The mean over arms of qini and, with another model, of qini_against and qini_difference."""
    heterogeneity_p: pd.Series
    """By arm, the one-sided p-value of "the scores rank no better than chance"."""
    calibration: pd.DataFrame
    """Predicted and observed uplift by arm and decile, best first. Ties share a decile."""
    curves: pd.DataFrame
    """By arm and share treated: the Qini curve, and the gain per row, with intervals."""
    arm_rows: dict[Any, int]
    is_binary: bool
    k: float
    alpha: float
    training_share: float = 0.0
    """Roughly how many of the rows the model was fitted on. Above 0, the figures flatter it."""
    is_other_outcome: bool = False
    """Whether the model predicts another outcome, so that `predicted` and `observed` differ."""
    lower_is_better: bool = False
    """If so, low scores rank first, and Qini, AUTOC and the curves are of what is averted."""
    is_logged: bool = False
    """Whether the rows are from lists that logged their chances."""

    def to_dict(self) -> dict[str, Any]:
        """Everything but the curves, ready for JSON."""
        return {
            "n_rows": sum(self.arm_rows.values()),
            "k": self.k,
            "alpha": self.alpha,
            "training_share": self.training_share,
            "summary": records(self.summary.reset_index()),
            "overall": records(self.overall.reset_index()),
            "heterogeneity": records(self.heterogeneity_p.reset_index()),
            "calibration": records(self.calibration),
        }

    def __repr__(self) -> str:
        names = {
            "average_effect": "Average effect",
            "uplift_at_k": f"Uplift in the top {self.k:.0%}",
            "qini": "Qini coefficient" if self.is_binary else "Qini area / n^2",
            "autoc": "AUTOC",
            "qini_difference": "Qini less the other's",
        }
        lines = [size_text(sum(self.arm_rows.values()), self.alpha, self.training_share)]
        for arm, p_value in self.heterogeneity_p.items():
            lines += ["", f"{arm} against {next(iter(self.arm_rows))}"]
            for metric, row in self.summary.loc[arm].iterrows():
                if metric in names:
                    lines.append(
                        f"  {names[metric]:<24}{with_interval(row.value, row.lower, row.upper)}"
                    )
            lines.append(f"  {'Better than chance':<24}p = {p_value:.2g}")
            title = "" if self.is_other_outcome else f" {'Predicted':>10}"
            lines.append(f"  {'Decile':>6} {'Rows':>12}{title}  Observed")
            for row in self.calibration[self.calibration["arm"] == arm].itertuples():
                predicted = f" {significant(row.predicted, signed=True):>10}" if title else ""
                observed = with_interval(row.observed, row.lower, row.upper)
                lines.append(f"  {row.decile:>6} {row.n:>12,}{predicted}  {observed}")
        return "\n".join(lines)


class _Exact(NamedTuple):
    """What is kept of a ranking."""

    metrics: dict[str, Array]
    starts: Array
    """Of the coarse runs."""
    decile_starts: Array
    deciles: dict[str, Array]

    @classmethod
    def from_ranking(
        cls, ranking: Ranking, metrics_of: Callable[[Runs], dict[str, Array]]
    ) -> "_Exact":
        weights, scores = ranking.runs.run_weights, ranking.scores
        starts, scored = quantile_starts(weights, N_DECILES), np.where(np.isnan(scores), 0, weights)
        totals = np.add.reduceat(scored * np.nan_to_num(scores), starts)
        deciles = {
            "decile": np.arange(len(starts)) + 1,
            "n": np.add.reduceat(ranking.n_rows.sum(axis=1), starts).astype(int),
            "predicted": totals / np.add.reduceat(scored, starts),
        }
        return cls(metrics_of(ranking.runs), coarse_starts(weights), starts, deciles)


def _metrics(k: float, is_binary: bool, lower_is_better: bool, runs: Runs) -> dict[str, Array]:
    benefit = runs.as_benefit(lower_is_better)
    return {
        "average_effect": runs.average_effect(),
        "uplift_at_k": runs.uplift_at(k),
        "autoc": benefit.autoc(),
        "qini": benefit.qini(is_binary),
    }


def _calibration(
    exact: _Exact, halves: Replicated, uncertainty: Uncertainty, shared: float
) -> pd.DataFrame:
    by_decile = halves.runs.merged(np.searchsorted(halves.starts, exact.decile_starts))
    columns = exact.deciles | uncertainty.bounds(by_decile.effects(), shared=shared)
    return pd.DataFrame(columns).rename(columns={"value": "observed"})


def _curves(runs: Runs, uncertainty: Uncertainty, shared: float) -> pd.DataFrame:
    scale = (runs.top_weights[0, -1] / runs.top_weights[:, -1])[:, None]
    columns = {"share": runs.share[0]}
    for name, curve, per_effect in (
        ("qini", runs.qini_curve() * scale, runs.top_treated[0]),
        ("gain", runs.gain_curve(), runs.share[0]),
    ):
        bounds = uncertainty.bounds(curve, shared=shared * per_effect)
        columns |= {
            name: bounds["value"],
            f"{name}_lower": bounds["lower"],
            f"{name}_upper": bounds["upper"],
        }
    return pd.DataFrame(columns)


def check_k_and_alpha(k: float, alpha: float) -> None:
    critical_value(alpha)
    if not (isinstance(k, Real) and 0 < float(k) <= 1):
        raise ParameterError(f"k is a share of the rows, above 0 and at most 1; got {k!r}.")


def evaluation_of(
    rows: EvaluationRows, k: float, alpha: float, lower_is_better: bool = False
) -> Evaluation | DoseEvaluation:
    if rows.profile.roles.is_dose:
        return dose_evaluation_of(rows, alpha)
    return ranking_evaluation_of(rows, k, alpha, lower_is_better)


@np.errstate(all="ignore")  # A half-sample of a few clusters can be empty.
def ranking_evaluation_of(
    rows: EvaluationRows, k: float, alpha: float, lower_is_better: bool = False
) -> Evaluation:
    """The ranks are one per treated arm, then as many again if another model is compared."""
    labels, is_binary = rows.arms.values[1:], rows.profile.outcome.is_binary
    ranker = Ranker(rows, lower_is_better)
    metrics_of = partial(_metrics, k, is_binary, lower_is_better)
    exact = [_Exact.from_ranking(ranking, metrics_of) for ranking in ranker.exact()]
    halves = ranker.replicated([ranking.starts for ranking in exact])
    replicated = [metrics_of(half.runs) for half in halves]
    uncertainty = Uncertainty(alpha, min(half.n_groups for half in halves))
    # A row per ranking: its replicates on the coarse runs, then its exact value.
    qini = np.array([np.append(a["qini"], b.metrics["qini"]) for a, b in zip(replicated, exact)])
    qinis = {"qini": qini[: len(labels)]}
    if len(exact) > len(labels):
        qinis |= {
            "qini_against": qini[len(labels) :],
            "qini_difference": qinis["qini"] - qini[len(labels) :],
        }

    summary, calibration, curves = {}, {}, {}
    for j, (arm, ranking, half) in enumerate(zip(labels, exact, halves)):
        shared = rows.fields.shared_errors[j + 1]  # It moves all ranks alike, and so no ranking.
        for name, error in (("average_effect", shared), ("uplift_at_k", shared), ("autoc", 0.0)):
            summary[arm, name] = uncertainty.bounds(
                replicated[j][name], ranking.metrics[name], error
            )
        summary |= {
            (arm, name): uncertainty.bounds(both[j, :-1], both[j, -1])
            for name, both in qinis.items()
        }
        calibration[arm] = _calibration(ranking, half, uncertainty, shared)
        curves[arm] = _curves(half.runs.as_benefit(lower_is_better), uncertainty, shared)
    overall = {
        name: uncertainty.bounds(both.mean(axis=0)[:-1], both.mean(axis=0)[-1])
        for name, both in qinis.items()
    }

    table = pd.DataFrame(
        list(summary.values()),
        pd.MultiIndex.from_tuples(summary, names=["arm", "metric"]),
        dtype=float,
    )
    qini_by_arm = table.xs("qini", level="metric")
    p_values = special.stdtr(
        max(uncertainty.n_groups - 1, 1), -qini_by_arm["value"] / qini_by_arm["se"]
    )
    counts = {rows.arms.position(arm): n for arm, n in rows.profile.arms.items()}
    return Evaluation(
        table,
        pd.DataFrame(list(overall.values()), pd.Index(overall, name="metric"), dtype=float),
        p_values.fillna(1.0).rename("p_value"),
        _stacked(calibration),
        _stacked(curves),
        {arm: counts[j] for j, arm in enumerate(rows.arms.values)},
        is_binary,
        k,
        alpha,
        rows.seen,
        rows.is_other_outcome,
        lower_is_better,
        bool(rows.profile.roles.logged),
    )


def _stacked(by_arm: dict[Any, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(by_arm, names=["arm"]).reset_index("arm").reset_index(drop=True)
