"""What a model's or a rule's file keeps of its training rows."""

from typing import Annotated

import numpy as np
from msgspec import Meta, Struct

from rattus_dist.kernels.compiled import Array
from rattus_dist.models.file_layout import Count, require
from rattus_dist.reading.recognition import TrainingRows


class RowSums(Struct, forbid_unknown_fields=True, omit_defaults=True):
    key_sum: int
    row_sum: int
    arm_sum: int | None
    limit: Count
    n_sketched: Annotated[int, Meta(ge=0, le=2**31)]
    sketch: bytes
    id_sum: int | None = None

    @classmethod
    def from_rows(cls, rows: TrainingRows) -> "RowSums":
        sketch = rows.for_saving().sketch.astype("<i2").tobytes()
        return cls(
            rows.key_sum,
            rows.row_sum,
            rows.arm_sum,
            rows.limit,
            rows.n_sketched,
            sketch,
            rows.id_sum,
        )

    def rows(self) -> TrainingRows:
        require(self.limit < 2**64 and len(self.sketch) % 6 == 0, "its training rows are wrong")
        sketch = np.frombuffer(self.sketch, "<i2").reshape(3, -1).astype(np.int16)
        checksums = self.key_sum, self.row_sum, self.arm_sum
        return TrainingRows(*checksums, self.limit, self.n_sketched, sketch, self.id_sum)


class RowHashes(Struct):
    """What model files up to format 6 and rule files of format 1 have instead. Never written."""

    key_sum: int
    row_sum: int
    limit: int
    n_hashes: Count
    arms: bytes | None = None
    arm_sum: int | None = None

    def rows(self, hashes: Array, responses: Array) -> TrainingRows:
        arms = np.frombuffer(self.arms or bytes(len(hashes)), np.uint8)
        is_whole = 0 <= self.limit < 2**64 and len(hashes) == len(arms) == len(responses)
        require(is_whole, "its training rows are wrong")
        checksums = self.key_sum, self.row_sum, self.arm_sum
        return TrainingRows.from_hashes(checksums, self.limit, hashes, arms, responses)
