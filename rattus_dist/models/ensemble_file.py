"""An ensemble: format 8, or 4. Format 2 has no ranges and none of the parts that follow them.

The keys are fixed, so some differ from the names in the code.
"""

from typing import Annotated, Any

import numpy as np
from msgspec import Meta, Struct

from rattus_dist.inference.contrasts import Contrasts
from rattus_dist.inference.links import Link
from rattus_dist.inference.resampling import Resampling
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import N_FOLDS
from rattus_dist.models.companions_file import CompanionsHeader
from rattus_dist.models.ensemble import EnsembleModel, Stage
from rattus_dist.models.file_layout import Arrays, Count, Layout, Size, require
from rattus_dist.models.file_parts import (
    Header,
    estimates_layout,
    trees_content,
    trees_from,
    trees_layout,
)
from rattus_dist.models.linear_file import LinearHeader, linear_content
from rattus_dist.models.nuisances import Baseline, OutcomeLevels
from rattus_dist.models.stages import (
    BaselineInput,
    EffectTerms,
    Grid,
    ResidualForest,
    VarianceComponents,
)
from rattus_dist.models.term_summary import TermSummary
from rattus_dist.reading.binning import LEVEL_BYTES, Binning

_COMPONENT_KEYS = ("covariance", "edge_weights", "is_step", "missed", "usual")
# What format 2 implies: the share of `missed` that is spread evenly, and how far in the outcome's
# unit an effect may lie beyond twice the range of the sampled ones.
_EVENLY_IN_2, _BEYOND_IN_2 = 0.2, 2.0


class _RoundHeader(Struct):
    resampling: Resampling
    n_nodes: Size


class EnsembleHeader(Header, kw_only=True):
    n_trimmed: Count
    seed: Annotated[int, Meta(ge=0, le=2**63 - 1)]
    unit: float
    link: Link
    doubt: Annotated[float, Meta(ge=0)]
    baseline: LinearHeader
    terms: LinearHeader
    rounds: list[_RoundHeader]
    stages: tuple[Stage, ...]
    has_code_shares: bool = False
    n_searched: Count = 0
    """Of the terms' columns, the leading ones that have a covariance."""
    evenly: Annotated[float, Meta(ge=0, le=1)] = _EVENLY_IN_2
    levels: OutcomeLevels | None = None
    term_summaries: tuple[TermSummary, ...] | None = None
    correction: LinearHeader | None = None
    overlap_shares: tuple[Annotated[float, Meta(ge=0, le=1)], ...] = ()
    residual_variance: Annotated[float, Meta(ge=0)] = 1.0
    companions: CompanionsHeader | None = None

    @property
    def n_effects(self) -> int:
        return len(self.arms) - 1

    def layout(self) -> Layout:
        n_effects, n_searched = self.n_effects, self.n_searched or self.terms.n_columns
        layout = super().layout() | estimates_layout("average_", 1, len(self.arms))
        layout |= self.baseline.layout("baseline_", 1) | self.terms.layout("terms_", n_effects)
        layout |= {
            "grids": ("<f8", (1 + n_effects, 2)),
            "noise": ("<f8", (256,)),
            "covariance": ("<f4", (n_searched,) * 2),
            "edge_weights": ("<f8", (n_searched,)),
            "is_step": ("<u1", (self.terms.n_tables,)),
            "missed": ("<f8", (n_effects,)),
            "usual": ("<f8", (n_effects,)),
            "means": ("<f8", (1 + N_FOLDS, n_effects)),
            "steps": ("<f8", (1 + len(self.rounds),)),
            "shares": ("<f8", (len(self.features),)),
        }
        if self.correction is not None:
            layout |= self.correction.layout("correction_", 1)
        if self.has_code_shares:
            n_long = sum(feature.has_level_numbers for feature in self.features)
            n_inputs = len(self.features) + LEVEL_BYTES * n_long + self.has_ranges + len(self.arms)
            n_inputs += len(self.terms.encoded) + len(self.terms.projected)
            layout["code_shares"] = ("<f4", (n_inputs, 256))
        if self.has_ranges:
            layout["limits"] = ("<f8", (n_effects, 2))
            layout["level_loadings"] = ("<f8", (n_effects, len(self.terms.encoded)))
        for k, header in enumerate(self.rounds):
            layout |= trees_layout(f"round{k}_", header.resampling, header.n_nodes)
            layout[f"round{k}_effects"] = ("<f8", (header.n_nodes, n_effects))
        return layout | (self.companions.layout(len(self.arms)) if self.companions else {})

    def model(self, arrays: Arrays) -> EnsembleModel:
        binning = self.binning(arrays)
        return EnsembleModel(**self.fields(arrays, binning, len(self.features), binning.width))

    def fields(
        self, arrays: Arrays, binning: Binning, n_inputs: int, baseline_at: int
    ) -> dict[str, Any]:
        """The baseline reads `n_inputs` codes."""
        n_arms = len(self.arms)
        require(self.unit != 0 and self.n_searched <= self.terms.n_columns, "its sizes are wrong")
        require(len(self.overlap_shares) in (0, n_arms - 1), "its sizes are wrong")
        require(not self.levels or len(self.levels.shares) == n_arms, "its sizes are wrong")
        for summary in self.term_summaries or ():
            inputs = [0, *summary.inputs, *(j for j, _ in summary.conditions)]
            is_whole = self.levels and (summary.inputs or summary.form in ("segment", "rest"))
            require(
                bool(is_whole) and max(inputs) < len(self.features) and summary.arm < n_arms,
                "a term is wrong",
            )
        for name, array in arrays.items():
            may_be_unknown = name.startswith("average_") or name.endswith("_statistic")
            require(may_be_unknown or np.isfinite(array), f"its {name} are not finite")
        require(
            (arrays["grids"][:, 1] > 0).all() and arrays["noise"] > 0, "a scale is not positive"
        )
        first, *others = (Grid(*pair) for pair in arrays["grids"].tolist())
        predictor = self.baseline.linear("baseline_", arrays, binning, n_inputs)
        as_input = BaselineInput(first, self.doubt, arrays["noise"])
        covariance, weights, is_threshold, missed, usual = (arrays[key] for key in _COMPONENT_KEYS)
        require((missed >= 0) & (usual > 0), "a variance is negative")
        loadings = arrays.get("level_loadings", np.empty((self.n_effects, 0)))
        components = VarianceComponents(
            covariance.astype(float),
            weights,
            is_threshold > 0,
            missed,
            usual,
            self.evenly,
            loadings,
        )
        terms = EffectTerms(
            self.terms.linear("terms_", arrays, binning, baseline_at + 1),
            arrays["means"],
            tuple(others),
            arrays.get("limits", _limits_in_2(arrays["means"][0], others)),
        )
        forests = tuple(
            ResidualForest(
                header.resampling,
                trees_from(f"round{k}_", arrays, baseline_at + 1 + self.n_effects),
                arrays[f"round{k}_effects"],
            )
            for k, header in enumerate(self.rounds)
        )
        correction = None
        if self.correction is not None:
            correction = self.correction.linear("correction_", arrays, binning, len(self.features))
        return dict(
            **self.shared_fields(arrays, binning),
            contrasts=Contrasts(n_arms),
            n_trimmed=self.n_trimmed,
            random_seed=self.seed,
            baseline=Baseline(self.link, predictor, self.unit, as_input.ceiling),
            baseline_input=as_input,
            terms=terms,
            components=components,
            largest_effect=1.0 if self.has_ranges and self.link == "logit" else np.inf,
            forests=forests,
            stacking_weights=arrays["steps"],
            stages=self.stages,
            shares=arrays["shares"],
            code_shares=arrays.get("code_shares"),
            levels=self.levels,
            term_summaries=self.term_summaries,
            outcome_correction=correction,
            overlap_shares=self.overlap_shares,
            residual_variance=self.residual_variance,
        )


def _limits_in_2(means: Array, grids: list[Grid]) -> Array:
    middles = means + [grid.values[128] for grid in grids]
    reaches = np.array([256 * grid.width + _BEYOND_IN_2 for grid in grids])
    return np.column_stack([middles - reaches, middles + reaches])


def ensemble_content(model: EnsembleModel) -> tuple[dict[str, Any], Arrays]:
    baseline, as_input, terms = model.baseline, model.baseline_input, model.terms
    components = model.components
    header: dict[str, Any] = {
        "seed": model.seed,
        "unit": baseline.unit,
        "link": baseline.link,
        "doubt": as_input.se,
        "rounds": [
            _RoundHeader(resampling=forest.resampling, n_nodes=len(forest.effects))
            for forest in model.forests
        ],
        "stages": model.stages,
        "levels": model.levels,
        "term_summaries": model.term_summaries,
        "overlap_shares": model.overlap_shares,
        "residual_variance": model.residual_variance,
    }
    arrays: dict[str, Any] = {
        "grids": np.array([(grid.low, grid.width) for grid in (as_input.grid, *terms.grids)]),
        "noise": as_input.relative_variance,
        **dict(zip(_COMPONENT_KEYS, components)),
        "means": terms.means,
        "steps": model.stacking_weights,
        "shares": model.shares,
    }
    if model.binning.ranges is not None:
        header |= {"n_searched": len(components.covariance), "evenly": components.evenly}
        arrays |= {"limits": terms.limits, "level_loadings": components.level_loadings}
    if model.code_shares is not None:
        header["has_code_shares"], arrays["code_shares"] = True, model.code_shares
    parts = {"baseline": baseline.predictor, "terms": terms.effects}
    parts |= {"correction": model.outcome_correction} if model.outcome_correction else {}
    for part, linear in parts.items():
        header[part] = LinearHeader.from_linear(linear)
        arrays |= linear_content(f"{part}_", linear)
    for k, forest in enumerate(model.forests):
        arrays |= trees_content(f"round{k}_", forest.trees) | {f"round{k}_effects": forest.effects}
    return header, arrays
