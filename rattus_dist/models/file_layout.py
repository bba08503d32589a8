"""The types in which a model file's parts describe and check their arrays."""

from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from rattus_dist.kernels.compiled import Array

Layout = dict[str, tuple[str, tuple[int, ...]]]
"""The type and shape of each array, in the order of the file."""
Arrays = dict[str, Array]
Count = Annotated[int, Meta(ge=0)]
Size = Annotated[int, Meta(ge=1)]


def require(holds: Any, problem: str) -> None:
    if not np.all(holds):
        raise ValueError(problem)
