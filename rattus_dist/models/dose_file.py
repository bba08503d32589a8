"""A dose-response ensemble: format 6, which is format 4 and what follows here."""

from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta

from rattus_dist.inference.average_curve import AverageCurve
from rattus_dist.inference.dose_basis import DoseBasis
from rattus_dist.models.dose import DoseModel, dose_inputs
from rattus_dist.models.dose_rule import DoseRule, Strata, Support
from rattus_dist.models.ensemble_file import EnsembleHeader, ensemble_content
from rattus_dist.models.file_layout import Arrays, Layout, Size, require
from rattus_dist.models.linear_file import LinearHeader, linear_content
from rattus_dist.models.nuisances import Confounding
from rattus_dist.models.stages import Grid
from rattus_dist.reading.binning import Binning
from rattus_dist.reading.doses import Doses


class DoseHeader(EnsembleHeader, kw_only=True):
    n_functions: Annotated[int, Meta(ge=1, le=16)]
    n_knots: Annotated[int, Meta(ge=2)]
    n_ranges: Size
    """Of the strata."""
    df: Annotated[float, Meta(ge=1)]
    direction: Literal[-1, 0, 1]
    rule: list[LinearHeader]

    @property
    def n_effects(self) -> int:
        return self.n_functions

    @property
    def _indexed(self) -> list[int]:
        return [k for k in DoseRule.INDEXED if k < len(self.rule)]

    def layout(self) -> Layout:
        size, n_strata, n_bands = self.n_functions, 2 * self.n_ranges, len(self.arms)
        layout = super().layout() | {
            "knots": ("<f8", (self.n_knots,)),
            "functions": ("<f8", (size, self.n_knots)),
            "curve": ("<f8", (size,)),
            "curve_covariance": ("<f8", (size, size)),
            "confounding": ("<f8", (2, size)),
            "cuts": ("<f8", (self.n_ranges - 1,)),
            "halves": ("<f8", (self.n_ranges,)),
            "chances": ("<f8", (n_strata, n_bands)),
            "is_open": ("<u1", (n_strata, n_bands)),
            "reach": ("<f8", (n_strata, 2)),
            "line": ("<f8", (n_bands,)),
            "spans": ("<f8", (n_bands, 2)),
        }
        for k, header in enumerate(self.rule):
            layout |= header.layout(f"rule{k}_", 1)
        if self.rule:
            layout["indexes"] = ("<f8", (len(self._indexed), 2))
            layout["rotation"] = ("<f8", (size, size))
        return layout

    def model(self, arrays: Arrays) -> DoseModel:
        binning, doses, is_chosen = self.binning(arrays), Doses(self.arms), bool(self.rule)
        require(not any(isinstance(arm, str | bool) for arm in self.arms), "a dose is no number")
        require(np.diff(doses.numbers) > 0, "its doses are unsorted")
        require(np.diff(arrays["knots"]) > 0, "its knots are unsorted")
        require(self.roles.is_dose and self.levels is not None, "it has no doses")
        require(arrays["is_open"].any(axis=1), "a stratum has no dose")
        require(arrays["chances"] > 0, "a chance is not positive")
        baseline_at = binning.width + dose_inputs(self.n_functions, is_chosen)
        overrides: dict[str, Any] = {"arms": doses, "largest_effect": np.inf}
        support = (arrays[name] for name in ("reach", "line", "spans"))
        strata = Strata(arrays["cuts"], arrays["halves"])
        return DoseModel(
            **self.fields(arrays, binning, binning.width + is_chosen, baseline_at) | overrides,
            basis=DoseBasis(arrays["knots"], arrays["functions"]),
            curve=AverageCurve(arrays["curve"], arrays["curve_covariance"], self.df),
            rule=self._rule(arrays, binning) if is_chosen else None,
            confounding=Confounding(*arrays["confounding"]),
            support=Support(strata, arrays["chances"], arrays["is_open"] > 0, *support),
            direction=self.direction,
        )

    def _rule(self, arrays: Arrays, binning: Binning) -> DoseRule:
        require(len(self.rule) == 1 + self.n_functions, "its sizes are wrong")
        require(arrays["indexes"][:, 1] > 0, "a scale is not positive")
        widths = binning.width + np.searchsorted(self._indexed, np.arange(len(self.rule)))
        predictors = (
            header.linear(f"rule{k}_", arrays, binning, widths[k])
            for k, header in enumerate(self.rule)
        )
        grids = (Grid(*pair) for pair in arrays["indexes"].tolist())
        return DoseRule(tuple(predictors), dict(zip(self._indexed, grids)), arrays["rotation"])


def dose_content(model: DoseModel) -> tuple[dict[str, Any], Arrays]:
    (header, arrays), support, rule = ensemble_content(model), model.support, model.rule
    header |= {
        "n_functions": len(model.basis),
        "n_knots": len(model.basis.knots),
        "n_ranges": len(support.strata.halves),
        "df": model.curve.df,
        "direction": model.direction,
        "rule": list(map(LinearHeader.from_linear, rule.predictors if rule else ())),
    }
    arrays |= {
        "knots": model.basis.knots,
        "functions": model.basis.values,
        "curve": model.curve.coefficients,
        "curve_covariance": model.curve.covariance,
        "confounding": np.array(model.confounding),
        "cuts": support.strata.cuts,
        "halves": support.strata.halves,
        **{
            name: getattr(support, name)
            for name in ("chances", "is_open", "reach", "line", "spans")
        },
    }
    if rule is not None:
        arrays["indexes"] = np.array([(index.low, index.width) for index in rule.indexes.values()])
        arrays["rotation"] = rule.rotation
        for k, predictor in enumerate(rule.predictors):
            arrays |= linear_content(f"rule{k}_", predictor)
    return header, arrays
