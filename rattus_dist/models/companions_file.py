"""The models that an ensemble holds, each as a whole model file among its arrays."""

from collections.abc import Callable
from dataclasses import replace
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct

from rattus_dist.inference.estimation import Estimates
from rattus_dist.limits import MAX_OUTCOMES
from rattus_dist.models.base import Model
from rattus_dist.models.ensemble import EnsembleModel, Loan, TakeUp
from rattus_dist.models.file_layout import Arrays, Layout, Size, require
from rattus_dist.models.file_parts import estimates_layout
from rattus_dist.models.offer import of_offer


class CompanionsHeader(Struct, omit_defaults=True, forbid_unknown_fields=True):
    sizes: Annotated[list[Size], Meta(max_length=MAX_OUTCOMES + 1)]
    """Of any lender's file, any take-up's, and then the other outcomes'."""
    loan: tuple[float, Annotated[float, Meta(ge=0)]] | None = None
    take_up_scale: Annotated[float, Meta(gt=0)] | None = None

    def layout(self, n_arms: int) -> Layout:
        layout: Layout = {f"companion{k}": ("<u1", (size,)) for k, size in enumerate(self.sizes)}
        return layout | (
            estimates_layout("average_complier_", 1, n_arms) if self.take_up_scale else {}
        )

    def attached(self, model: Model, arrays: Arrays, opened: Callable[[bytes], Model]) -> Model:
        parts = [
            model,
            *(opened(arrays[f"companion{k}"].tobytes()) for k in range(len(self.sizes))),
        ]
        whole, *held = (part for part in parts if type(part) is EnsembleModel)
        is_alike = (
            len({(part.arms.values, part.binning.width, *_sizes(part)) for part in parts}) == 1
        )
        n_needed = bool(self.loan) + bool(self.take_up_scale)
        require(
            is_alike and n_needed <= len(held) == len(self.sizes), "its models do not go together"
        )
        whole = replace(whole, loan=self.loan and Loan(held.pop(0), *self.loan))
        if self.take_up_scale is None:
            return replace(whole, others=tuple(held))
        average = Estimates(*(arrays[f"average_complier_{name}"] for name in Estimates._fields))
        return of_offer(
            whole.with_take_up(TakeUp(held[0], self.take_up_scale, average)), whole.average
        )


def _sizes(model: Model) -> list[int]:
    """The kernels look each row's level up without a check."""
    return [feature.n_values for feature in model.binning.features]


def companions_content(
    model: EnsembleModel, written: Callable[[Model], bytes]
) -> tuple[CompanionsHeader | None, Arrays]:
    loan, take_up = model.loan, model.take_up
    held = [*(part[0] for part in (loan, take_up) if part), *model.others]
    arrays = {
        f"companion{k}": np.frombuffer(written(part), np.uint8) for k, part in enumerate(held)
    }
    header = CompanionsHeader(
        list(map(len, arrays.values())), loan and loan[1:], take_up and take_up.scale
    )
    for name, array in take_up.average._asdict().items() if take_up else ():
        arrays[f"average_complier_{name}"] = array
    return header if held else None, arrays
