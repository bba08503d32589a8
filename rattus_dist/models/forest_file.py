"""A tree or a forest: format 7. Formats 1, 3 and 5 lack some of the optional parts."""

from typing import Any, Literal

from msgspec import Struct

from rattus_dist.inference.contrasts import Contrasts
from rattus_dist.inference.estimation import Estimates
from rattus_dist.inference.links import Link
from rattus_dist.inference.resampling import Resampling
from rattus_dist.models.file_layout import Arrays, Count, Layout, Size
from rattus_dist.models.file_parts import (
    Header,
    estimates_layout,
    trees_content,
    trees_from,
    trees_layout,
)
from rattus_dist.models.forest import ForestModel
from rattus_dist.models.linear_file import LinearHeader, linear_content
from rattus_dist.models.nuisances import Baseline


class _BaselineHeader(Struct):
    link: Link
    linked: LinearHeader
    unit: float
    most: float


class ForestHeader(Header, kw_only=True):
    contrast: Literal["dummy", "sequential"]
    norm_type: Literal["l2", "invariant"]
    resampling: Resampling
    n_nodes: Size
    has_gram: bool
    n_trimmed: Count
    baseline: _BaselineHeader | None = None

    def layout(self) -> Layout:
        gram: Layout = {"gram": ("<f8", (self.resampling.n_trees,) * 2)} if self.has_gram else {}
        return (
            super().layout()
            | trees_layout("", self.resampling, self.n_nodes)
            | estimates_layout("", self.n_nodes, len(self.arms))
            | estimates_layout("average_", 1, len(self.arms))
            | gram
            | (self.baseline.linked.layout("baseline_", 1) if self.baseline else {})
        )

    def model(self, arrays: Arrays) -> ForestModel:
        baseline, binning = None, self.binning(arrays)
        if (header := self.baseline) is not None:
            predictor = header.linked.linear("baseline_", arrays, binning, len(self.features))
            baseline = Baseline(header.link, predictor, header.unit, header.most)
        return ForestModel(
            **self.shared_fields(arrays, binning),
            contrasts=Contrasts(len(self.arms), self.contrast, self.norm_type),
            n_trimmed=self.n_trimmed,
            resampling=self.resampling,
            trees=trees_from("", arrays, len(self.features)),
            estimates=Estimates(*(arrays[name] for name in Estimates._fields)),
            gram=arrays.get("gram"),
            baseline=baseline,
        )


def forest_content(model: ForestModel) -> tuple[dict[str, Any], Arrays]:
    header = {
        "contrast": model.contrasts.contrast,
        "norm_type": model.contrasts.norm_type,
        "resampling": model.resampling,
        "n_nodes": len(model.trees.feature),
        "has_gram": model.gram is not None,
    }
    arrays = {} if model.gram is None else {"gram": model.gram}
    if (baseline := model.baseline) is not None:
        linked = LinearHeader.from_linear(baseline.predictor)
        header["baseline"] = _BaselineHeader(baseline.link, linked, baseline.unit, baseline.ceiling)
        arrays |= linear_content("baseline_", baseline.predictor)
    return header, trees_content("", model.trees) | model.estimates._asdict() | arrays
