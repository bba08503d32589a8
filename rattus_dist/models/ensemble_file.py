"""Format 2: an ensemble."""

from typing import Annotated, Any

import numpy as np
from msgspec import Meta, Struct

from rattus_dist.inference.contrasts import Contrasts
from rattus_dist.inference.links import Link
from rattus_dist.inference.resampling import Resampling
from rattus_dist.kernels.draws import N_FOLDS
from rattus_dist.kernels.products import MAX_FACTORS, NO_FACTOR, Products
from rattus_dist.models.ensemble import EnsembleModel, Stage
from rattus_dist.models.file_parts import (
    Arrays,
    Count,
    Header,
    Layout,
    Size,
    estimates_layout,
    require,
    trees_content,
    trees_from,
    trees_layout,
)
from rattus_dist.models.parts import Baseline, Doubts, Grid, Linear, Round, Terms


class _LinearHeader(Struct):
    n_tables: Size
    n_columns: Size

    def layout(self, prefix: str, n_outputs: int) -> Layout:
        return {
            f"{prefix}inputs": ("<i8", (self.n_tables,)),
            f"{prefix}tables": ("<f4", (self.n_tables, 256)),
            f"{prefix}factors": ("<i8", (self.n_columns, MAX_FACTORS)),
            f"{prefix}loadings": ("<f8", (n_outputs, self.n_columns)),
            f"{prefix}coefficients": ("<f8", (1 + N_FOLDS, self.n_columns)),
        }


class _RoundHeader(Struct):
    resampling: Resampling
    n_nodes: Size


class EnsembleHeader(Header, omit_defaults=True):
    n_trimmed: Count
    seed: Annotated[int, Meta(ge=0, le=2**63 - 1)]
    unit: Annotated[float, Meta(gt=0)]
    link: Link
    doubt: Annotated[float, Meta(ge=0)]
    baseline: _LinearHeader
    terms: _LinearHeader
    rounds: list[_RoundHeader]
    stages: tuple[Stage, ...]
    key_sum: int | None = None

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
        linked = _linear("baseline_", arrays, n_features)
        doubts = Doubts(*(arrays[name] for name in Doubts._fields))
        require((doubts.missed >= 0) & (doubts.usual > 0), "a variance is negative")
        terms = Terms(
            _linear("terms_", arrays, n_features + 1),
            doubts._replace(covariance=doubts.covariance.astype(float), is_step=doubts.is_step > 0),
            arrays["means"],
            tuple(others),
        )
        rounds = tuple(
            Round(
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
            unit=self.unit,
            baseline=Baseline(self.link, linked, first, self.doubt, arrays["noise"]),
            terms=terms,
            rounds=rounds,
            steps=arrays["steps"],
            stages=self.stages,
            shares=arrays["shares"],
            key_sum=self.key_sum,
        )


def _linear(prefix: str, arrays: Arrays, n_inputs: int) -> Linear:
    inputs, tables, factors = (arrays[prefix + name] for name in Products._fields)
    require((inputs >= 0) & (inputs < n_inputs), "a term has no input")
    require((factors >= NO_FACTOR) & (factors < len(tables)), "a term has no table")
    require(factors[:, -1] != NO_FACTOR, "a term has no table")
    columns = Products(inputs, tables.astype(float), factors)
    return Linear(columns, arrays[f"{prefix}loadings"], arrays[f"{prefix}coefficients"])


def ensemble_content(model: EnsembleModel) -> tuple[dict[str, Any], Arrays]:
    baseline, terms = model.baseline, model.terms
    header: dict[str, Any] = {
        "seed": model.seed,
        "unit": model.unit,
        "link": baseline.link,
        "doubt": baseline.doubt,
        "rounds": [
            _RoundHeader(resampling=one.resampling, n_nodes=len(one.effects))
            for one in model.rounds
        ],
        "stages": model.stages,
        "key_sum": model.key_sum,
    }
    arrays = {
        "grids": np.array([(one.low, one.width) for one in (baseline.grid, *terms.grids)]),
        "noise": baseline.noise,
        **terms.doubts._asdict(),
        "means": terms.means,
        "steps": model.steps,
        "shares": model.shares,
    }
    for part, linear in (("baseline", baseline.linked), ("terms", terms.effects)):
        columns = linear.columns
        header[part] = _LinearHeader(n_tables=len(columns.tables), n_columns=len(columns.factors))
        own = columns._asdict() | {"loadings": linear.loadings, "coefficients": linear.coefficients}
        arrays |= {f"{part}_{name}": array for name, array in own.items()}
    for k, one in enumerate(model.rounds):
        arrays |= trees_content(f"round{k}_", one.trees) | {f"round{k}_effects": one.effects}
    return header, arrays
