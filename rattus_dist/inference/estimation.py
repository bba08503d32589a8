"""Effects, standard errors and intervals from cells."""

from typing import NamedTuple

import numpy as np
from scipy import special

from rattus_dist.engines.summations import Summation
from rattus_dist.errors import ParameterError
from rattus_dist.inference.contrasts import Contrasts
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.cells import Lanes, Moments, add_rows, summarise
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.draws import draw_groups

NORMAL_FROM_ROWS = 30
CI_METHODS = ("pointwise", "bonferroni", "scheffe")


class Estimates(NamedTuple):
    """`n` and `arm_variance` are (nodes, arms); the others are (nodes, contrasts)."""

    n: Array
    arm_variance: Array
    effect: Array
    se: Array
    df: Array
    """Infinite where the interval is normal."""

    def select(self, nodes: slice | Array) -> "Estimates":
        return Estimates(*(field[nodes] for field in self))

    def less(self, bias: Array, error: Array) -> "Estimates":
        """Without a bias of each contrast that is known only to within this standard error."""
        return self._replace(effect=self.effect - bias, se=np.hypot(self.se, error))

    def interval(self, alpha: float, method: str = "pointwise") -> Array:
        """(nodes, contrasts, 2)."""
        margin = critical_value(alpha, self.df, method, self.effect.shape[1]) * self.se
        return np.stack([self.effect - margin, self.effect + margin], axis=-1)


def alpha_of(confidence: float) -> float:
    """1 - 0.9 is not quite 0.1, and the two must give the same interval."""
    return round(1 - confidence, 15)


def critical_value(
    alpha: float, df: Array | float = np.inf, method: str = "pointwise", n_contrasts: int = 1
) -> Array:
    if not (isinstance(alpha, float | np.floating) and 0 < alpha < 1):
        raise ParameterError(
            f"An interval's alpha or confidence must lie between 0 and 1; alpha is {alpha!r}. "
            "alpha=0.10 gives a 90% interval."
        )
    if method not in CI_METHODS:
        raise ParameterError(f"ci_method must be one of {CI_METHODS}; got {method!r}.")
    is_normal = np.isinf(df)
    df = np.where(is_normal, 1.0, df)
    if method == "scheffe":
        f = n_contrasts * special.fdtri(n_contrasts, df, 1 - alpha)
        return np.sqrt(np.where(is_normal, special.chdtri(n_contrasts, alpha), f))
    tail = alpha / 2 / (n_contrasts if method == "bonferroni" else 1)
    return -np.where(is_normal, special.ndtri(tail), special.stdtrit(df, tail))


def estimate(cells: Array, units: Lanes, contrasts: Contrasts, least: int) -> Estimates:
    """From (nodes, groups, arms, lanes). Several groups are clusters, and `least` counts those."""
    arms = summarise(cells.sum(axis=1), units)
    treated, reference = contrasts.treated, contrasts.reference
    with np.errstate(all="ignore"):
        if cells.shape[1] == 1:
            arm_variance, n_units, effective = arms.variance, arms.n, arms.effective_n
            variance = arm_variance[:, treated] + arm_variance[:, reference]
            is_large = effective > NORMAL_FROM_ROWS - 1e-9
        else:
            influence, n_units, effective = _cluster_influence(summarise(cells, units), arms)
            arm_variance = (influence**2).sum(axis=1)
            variance = (contrasts.effects(influence) ** 2).sum(axis=1)
            is_large = np.zeros(n_units.shape, bool)
        # Welch-Satterthwaite, from shares so that the squares of tiny variances cannot underflow.
        share = arm_variance[:, treated] / (arm_variance[:, treated] + arm_variance[:, reference])
        df = 1 / (
            share**2 / (effective[:, treated] - 1)
            + (1 - share) ** 2 / (effective[:, reference] - 1)
        )
    is_normal = (is_large[:, treated] & is_large[:, reference]) | (variance == 0)
    is_known = np.minimum(n_units[:, treated], n_units[:, reference]) >= least
    return Estimates(
        arms.n.astype(np.int64),
        arm_variance,
        np.where(is_known, contrasts.effects(arms.mean), np.nan),
        np.where(is_known, np.sqrt(variance), np.nan),
        np.where(is_normal, np.inf, df),
    )


def _cluster_influence(groups: Moments, arms: Moments) -> tuple[Array, Array, Array]:
    """Each cluster's pull on each arm's mean, and each arm's actual and effective clusters.

    Dividing by sqrt(1 - share) undoes the shrinking of residuals among few clusters (CR2).
    """
    share = groups.weight / arms.weight[:, None]
    pull = share * (groups.mean - arms.mean[:, None]) / np.sqrt(1 - share)
    n_clusters = (groups.n > 0).sum(axis=1)
    influence = np.where(groups.weight > 0, pull, 0.0)
    return (
        np.where(n_clusters[:, None] > 1, influence, np.nan),
        n_clusters,
        1 / (share**2).sum(axis=1),
    )


class ArmCells(Summation):
    """Sums (groups, arms, lanes) over all rows, for the average effect."""

    def __init__(self, n_groups: int, seed: np.uint64, n_arms: int, units: Lanes) -> None:
        self._seed, self._units = seed, units
        self.shape = (n_groups, n_arms, len(units))

    def add(self, block: Block, total: Array) -> None:
        cell_of = draw_groups(block.key, self._seed, self.shape[0]) * self.shape[1] + block.arm
        add_rows(block.outcome, block.weight, cell_of, self._units, total.reshape(-1))


def critical_over_groups(alpha: float, n_groups: int) -> float:
    """For an error that comes from so many groups of rows."""
    return float(critical_value(alpha, max(n_groups - 1, 1)))
