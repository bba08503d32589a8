"""The link and variance functions of a generalised linear model."""

from typing import Literal

import numpy as np

from rattus_dist.kernels.compiled import Array, in_place, inlined

Link = Literal["identity", "logit", "log"]
"""For any outcome, for one that is 0 or 1, and for amounts, which are skewed and not negative."""

# Bounds on the linear predictor. The log link's is of the outcome over its mean.
LIMITS = {"identity": (-np.inf, np.inf), "logit": (-16.0, 16.0), "log": (-9.0, 7.0)}
# Over the mean. Where amounts are all 0, or refunds, the fit would otherwise chase those rows.
_LEAST_AMOUNT = 0.1


@inlined
def exp(value: float) -> float:
    """Within LIMITS to 1 part in 10^5, and unlike a library's, with the same bits everywhere."""
    small = value / 1024
    power = 1 + small * (1 + small * (0.5 + small / 6))
    for _ in range(10):
        power *= power
    return power


@in_place
def _exponentiate(values: Array) -> None:
    for i in range(len(values)):
        values[i] = exp(values[i])


def inverse(link: Link, linear: Array) -> Array:
    """The mean, from the linear predictor."""
    if link == "identity":
        return linear
    _exponentiate(grown := linear.clip(*LIMITS[link]))
    return grown if link == "log" else grown / (1 + grown)


def derivative(link: Link, mean: Array) -> Array:
    """How far the mean moves with the linear predictor, and so with a treatment that multiplies."""
    if link == "identity":
        return np.ones(len(mean))
    return mean if link == "log" else mean * (1 - mean)


def variance(link: Link, mean: Array) -> Array:
    """Up to a factor. Amounts get Tweedie's power 1.5, between counts and pure scale."""
    if link != "log":
        return derivative(link, mean)
    return (mean + _LEAST_AMOUNT) * np.sqrt(mean + _LEAST_AMOUNT)
