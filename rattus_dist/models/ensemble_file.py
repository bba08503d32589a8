"""Format 2: an ensemble. Its keys are fixed, so some differ from the names in the code."""

from typing import Annotated, Any

import numpy as np
from msgspec import Meta, Struct

from rattus_dist.inference.contrasts import Contrasts
from rattus_dist.inference.links import Link
from rattus_dist.inference.resampling import Resampling
from rattus_dist.kernels.draws import N_FOLDS
from rattus_dist.models.ensemble import EnsembleModel, Stage
from rattus_dist.models.file_parts import (
    Arrays,
    Count,
    Header,
    Layout,
    LinearHeader,
    Size,
    estimates_layout,
    linear_content,
    linear_from,
    require,
    trees_content,
    trees_from,
    trees_layout,
)
from rattus_dist.models.nuisances import Baseline
from rattus_dist.models.stages import (
    BaselineInput,
    EffectTerms,
    Grid,
    ResidualForest,
    VarianceComponents,
)

_COMPONENT_KEYS = ("covariance", "edge_weights", "is_step", "missed", "usual")


class _RoundHeader(Struct):
    resampling: Resampling
    n_nodes: Size


class EnsembleHeader(Header, kw_only=True):
    n_trimmed: Count
    seed: Annotated[int, Meta(ge=0, le=2**63 - 1)]
    unit: Annotated[float, Meta(gt=0)]
    link: Link
    doubt: Annotated[float, Meta(ge=0)]
    baseline: LinearHeader
    terms: LinearHeader
    rounds: list[_RoundHeader]
    stages: tuple[Stage, ...]
    has_code_shares: bool = False

    def layout(self) -> Layout:
        n_effects = len(self.arms) - 1
        layout = super().layout() | estimates_layout("average_", 1, len(self.arms))
        layout |= self.baseline.layout("baseline_", 1) | self.terms.layout("terms_", n_effects)
        layout |= {
            "grids": ("<f8", (1 + n_effects, 2)),
            "noise": ("<f8", (256,)),
            "covariance": ("<f4", (self.terms.n_columns,) * 2),
            "edge_weights": ("<f8", (self.terms.n_columns,)),
            "is_step": ("<u1", (self.terms.n_tables,)),
            "missed": ("<f8", (n_effects,)),
            "usual": ("<f8", (n_effects,)),
            "means": ("<f8", (1 + N_FOLDS, n_effects)),
            "steps": ("<f8", (1 + len(self.rounds),)),
            "shares": ("<f8", (len(self.features),)),
        }
        if self.has_code_shares:
            layout["code_shares"] = ("<f4", (len(self.features) + len(self.arms), 256))
        for k, one in enumerate(self.rounds):
            layout |= trees_layout(f"round{k}_", one.resampling, one.n_nodes)
            layout[f"round{k}_effects"] = ("<f8", (one.n_nodes, n_effects))
        return layout

    def model(self, arrays: Arrays) -> EnsembleModel:
        n_features, n_arms = len(self.features), len(self.arms)
        for name, array in arrays.items():
            may_be_unknown = name.startswith("average_") or name.endswith("_statistic")
            require(may_be_unknown or np.isfinite(array), f"its {name} are not finite")
        require(
            (arrays["grids"][:, 1] > 0).all() and arrays["noise"] > 0, "a scale is not positive"
        )
        first, *others = (Grid(*pair) for pair in arrays["grids"].tolist())
        predictor = linear_from("baseline_", arrays, n_features)
        as_input = BaselineInput(first, self.doubt, arrays["noise"])
        parts = VarianceComponents(*(arrays[key] for key in _COMPONENT_KEYS))
        require((parts.missed >= 0) & (parts.mean_variance > 0), "a variance is negative")
        terms = EffectTerms(
            linear_from("terms_", arrays, n_features + 1),
            parts._replace(
                covariance=parts.covariance.astype(float), is_threshold=parts.is_threshold > 0
            ),
            arrays["means"],
            tuple(others),
        )
        forests = tuple(
            ResidualForest(
                one.resampling,
                trees_from(f"round{k}_", arrays, n_features + n_arms),
                arrays[f"round{k}_effects"],
            )
            for k, one in enumerate(self.rounds)
        )
        return EnsembleModel(
            **self.shared_fields(arrays),
            contrasts=Contrasts(n_arms),
            n_trimmed=self.n_trimmed,
            random_seed=self.seed,
            baseline=Baseline(self.link, predictor, self.unit, as_input.ceiling),
            baseline_input=as_input,
            terms=terms,
            forests=forests,
            stacking_weights=arrays["steps"],
            stages=self.stages,
            shares=arrays["shares"],
            code_shares=arrays.get("code_shares"),
        )


def ensemble_content(model: EnsembleModel) -> tuple[dict[str, Any], Arrays]:
    baseline, as_input, terms = model.baseline, model.baseline_input, model.terms
    header: dict[str, Any] = {
        "seed": model.seed,
        "unit": baseline.unit,
        "link": baseline.link,
        "doubt": as_input.se,
        "rounds": [
            _RoundHeader(resampling=one.resampling, n_nodes=len(one.effects))
            for one in model.forests
        ],
        "stages": model.stages,
    }
    arrays = {
        "grids": np.array([(one.low, one.width) for one in (as_input.grid, *terms.grids)]),
        "noise": as_input.relative_variance,
        **dict(zip(_COMPONENT_KEYS, terms.components)),
        "means": terms.means,
        "steps": model.stacking_weights,
        "shares": model.shares,
    }
    if model.code_shares is not None:
        header["has_code_shares"], arrays["code_shares"] = True, model.code_shares
    for part, linear in (("baseline", baseline.predictor), ("terms", terms.effects)):
        header[part] = LinearHeader.of(linear)
        arrays |= linear_content(f"{part}_", linear)
    for k, one in enumerate(model.forests):
        arrays |= trees_content(f"round{k}_", one.trees) | {f"round{k}_effects": one.effects}
    return header, arrays
