"""The features of some rows of each arm, so that bins can be fine where a small group lies.

Treated and controls that share a bin are taken to be alike. If 1% were chosen, a bin with 0.4% of
all rows can hold a fifth of them, and hide what set them apart.
"""

from collections.abc import Callable, Mapping

import numpy as np

from rattus_dist.kernels.compiled import Array
from rattus_dist.limits import MAX_ARMS
from rattus_dist.reading.rows import Rows
from rattus_dist.reading.sample import Sample

_SAMPLED = 1024


class ArmSamples:
    def __init__(self) -> None:
        self.samples: dict[str, Sample] = {}

    def _of(self, text: str) -> Sample:
        is_held = text in self.samples or len(self.samples) <= MAX_ARMS
        return self.samples.setdefault(text, Sample(_SAMPLED)) if is_held else Sample(1)

    def add(self, rows: Rows, features_at: Callable[[Array], list[Array]]) -> None:
        indices, levels = rows.treatment.indices, rows.treatment.levels
        for level in np.flatnonzero(np.bincount(indices)[: len(levels)])[: MAX_ARMS + 1]:
            in_arm = np.flatnonzero(indices == level)
            sample = self._of(levels[level].as_py())
            sample.add(rows.described[in_arm], lambda at, in_arm=in_arm: features_at(in_arm[at]))  # type: ignore[misc]

    def absorb(self, other: "ArmSamples") -> None:
        for text, sample in other.samples.items():
            self._of(text).absorb(sample)

    def beside(self, whole: Sample, arm_rows: Mapping[str, int]) -> tuple[list[Array], Array]:
        """Columns and counts. All but the largest arm together count as much as `whole`."""
        texts = sorted(self.samples, key=lambda text: (arm_rows[text], text))[:-1]
        if not texts:
            return whole.columns, whole.counts
        samples, total = [self.samples[text] for text in texts], whole.counts.sum()
        counts = [
            sample.counts * max(total // (sample.counts.sum() * len(texts)), 1)
            for sample in samples
        ]
        columns = zip(whole.columns, *(sample.columns for sample in samples))
        return list(map(np.concatenate, columns)), np.concatenate([whole.counts, *counts])
