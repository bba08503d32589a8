"""An interval for a ratio of two estimates, which holds even if the denominator may be 0.

Fieller (1954), "Some problems in interval estimation". For an offer and its take-up it is the
interval of Anderson and Rubin (1949). It has each r for which numerator - r * denominator may be 0.
"""

import math

import numpy as np

from rattus_dist.kernels.compiled import Array


def ratio_of(pair: Array, covariance: Array, critical: float) -> dict[str, float]:
    """Where the denominator is not clearly apart from 0, it is taken to be positive."""
    top, bottom = pair.tolist()
    if not bottom or np.isnan(pair).any():
        return dict.fromkeys(("value", "se", "lower", "upper"), math.nan)
    value = top / bottom
    # About the estimate, the bounds solve a x^2 + 2 b x = c, and lose no digits.
    slope = np.array([1, -value])
    variance = float(np.maximum(slope @ covariance @ slope, 0))
    a, b = bottom**2 - critical**2 * covariance[1, 1], critical**2 * (slope @ covariance)[1]
    discriminant = b**2 + a * critical**2 * variance
    lower, upper = (math.nan, math.nan) if math.isnan(variance) else (-math.inf, math.inf)
    if a > 0 or (a < 0 < min(discriminant, bottom)):
        first, second = sorted((-b + sign * math.sqrt(discriminant)) / a for sign in (-1, 1))
        # Of two rays, the other one needs a negative denominator.
        lower, upper = (first, second) if a > 0 else (lower, first) if b > 0 else (second, upper)
    se = math.sqrt(variance) / abs(bottom)
    return {"value": value, "se": se, "lower": value + lower, "upper": value + upper}
