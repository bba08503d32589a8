"""From a sum of terms to the expected outcome."""

from typing import Literal

import numpy as np

from rattus_dist.kernels.compiled import Array, kernel

Link = Literal["identity", "logit", "log"]
"""For any outcome, for one that is 0 or 1, and for amounts, which are skewed and not negative."""

# Bounds on the linked value. The log link's is of the outcome over its mean.
LIMITS = {"identity": (-np.inf, np.inf), "logit": (-16.0, 16.0), "log": (-9.0, 7.0)}


@kernel
def _exp(values: Array) -> Array:
    """To 1 part in 10^5, and unlike a library's, with the same bits on every machine."""
    found = np.empty(len(values))
    for i in range(len(values)):
        small = values[i] / 1024
        power = 1 + small * (1 + small * (0.5 + small / 6))
        for _ in range(10):
            power *= power
        found[i] = power
    return found


def expected(link: Link, linked: Array) -> Array:
    if link == "identity":
        return linked
    grown = _exp(linked.clip(*LIMITS[link]))
    return grown if link == "log" else grown / (1 + grown)


def size(link: Link, mean: Array) -> Array:
    """How far the mean moves with the linked value, and so with a treatment that multiplies."""
    if link == "identity":
        return np.ones(len(mean))
    return mean if link == "log" else mean * (1 - mean)


def noise(link: Link, mean: Array) -> Array:
    """The outcome's variance, up to a factor. Amounts lie between counts and pure scale."""
    return mean * np.sqrt(mean) if link == "log" else size(link, mean)
