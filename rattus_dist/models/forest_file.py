"""Format 1: a tree or a forest."""

from typing import Any, Literal

from rattus_dist.inference.contrasts import Contrasts
from rattus_dist.inference.estimation import Estimates
from rattus_dist.inference.resampling import Resampling
from rattus_dist.models.file_parts import (
    Arrays,
    Count,
    Header,
    Layout,
    Size,
    estimates_layout,
    trees_content,
    trees_from,
    trees_layout,
)
from rattus_dist.models.forest import ForestModel


class ForestHeader(Header):
    contrast: Literal["dummy", "sequential"]
    norm_type: Literal["l2", "invariant"]
    resampling: Resampling
    n_nodes: Size
    has_gram: bool
    n_trimmed: Count

    def layout(self) -> Layout:
        gram: Layout = {"gram": ("<f8", (self.resampling.n_trees,) * 2)} if self.has_gram else {}
        return (
            super().layout()
            | trees_layout("", self.resampling, self.n_nodes)
            | estimates_layout("", self.n_nodes, len(self.arms))
            | estimates_layout("average_", 1, len(self.arms))
            | gram
        )

    def model(self, arrays: Arrays) -> ForestModel:
        return ForestModel(
            **self.shared_fields(arrays),
            contrasts=Contrasts(len(self.arms), self.contrast, self.norm_type),
            n_trimmed=self.n_trimmed,
            resampling=self.resampling,
            trees=trees_from("", arrays, len(self.features)),
            estimates=Estimates(*(arrays[name] for name in Estimates._fields)),
            gram=arrays.get("gram"),
        )


def forest_content(model: ForestModel) -> tuple[dict[str, Any], Arrays]:
    header = {
        "contrast": model.contrasts.contrast,
        "norm_type": model.contrasts.norm_type,
        "resampling": model.resampling,
        "n_nodes": len(model.trees.feature),
        "has_gram": model.gram is not None,
    }
    gram = {} if model.gram is None else {"gram": model.gram}
    return header, trees_content("", model.trees) | model.estimates._asdict() | gram
