"""The rule and its interval, on gains whose errors are exactly normal."""

import numpy as np
import pytest
from scipy import optimize, stats

from rattus_dist.evaluation.half_samples import N_GROUPS, replicates
from rattus_dist.evaluation.selection import MODEL, NO_ONE, Contest


def contest(gains, seed=0):
    """Of treating no one and then these, each with an error of 1, half of its variance shared."""
    own = np.random.default_rng(seed).normal(size=(N_GROUPS, 1 + len(gains)))
    by_group = (own[:, 1:] + own[:, :1]) / np.sqrt(2)
    means = replicates(by_group) / replicates(np.ones((N_GROUPS, 1))) * np.sqrt(N_GROUPS)
    return Contest.from_replicates(np.pad(means + gains, ((0, 0), (1, 0))), N_GROUPS, 0.1)


def at(*gains):
    return Contest(np.array([0, *gains], float), contest(gains).noise, 1.0)


@pytest.mark.parametrize(
    ("gains", "winner"),
    [
        ((5, 5.3), MODEL),
        ((5, 9), 2),
        ((-1, 4), 2),
        ((np.nan, 4), 2),
        ((-9, -9), NO_ONE),
        ((-1, 0.3), NO_ONE),
        ((-1, 1.2, 1, 0, 0, 0), NO_ONE),
        ((np.nan, np.nan), NO_ONE),
    ],
)
def test_the_model_stands_unless_it_loses_or_is_clearly_beaten(gains, winner):
    assert at(*gains).winner == winner


def test_no_measured_loss_is_ever_picked():
    gains = np.pad(3 * np.random.default_rng(0).normal(size=(5000, 4)), ((0, 0), (1, 0)))
    assert gains[np.arange(5000), at(0, 0, 0, 0).picks(gains)].min() == 0


def test_a_clear_winner_keeps_its_gain_and_nearly_its_plain_bound():
    found = at(30, 5, 5)
    assert found.luck == pytest.approx(0, abs=1e-9)
    assert (30 - found.lower_bound(0.1)) / found.se[MODEL] == pytest.approx(1.68, abs=0.05)


@pytest.mark.parametrize("z", [0.8, 1.5, 2.5])
def test_the_bound_of_a_lone_option_is_that_of_a_truncated_normal(z):
    noise = contest([0, 0]).noise * [1, 1, 0]
    se = noise[:, MODEL].std()
    found = Contest(np.array([0, z * se, np.nan]), noise, 1.0).lower_bound(0.1) / se
    reach = stats.norm.isf(0.005)

    def excess(mean):
        least = max(-mean, -reach)
        return stats.truncnorm.sf(z, least, reach, mean) - 0.09 / 0.99 / 2

    assert found == pytest.approx(optimize.brentq(excess, z - reach, z), abs=0.02)


@pytest.mark.parametrize("truth", [[0] * 6, [2] * 6, [1, 3, 0, 0, -2, 1]])
def test_the_winners_bound_is_too_high_in_one_run_of_twenty(truth):
    runs = [contest(np.array(truth), seed) for seed in range(600)]
    treating = [one for one in runs if one.winner != NO_ONE]
    too_high = sum(one.lower_bound(0.1) > truth[one.winner - 1] for one in treating)
    assert 0.02 < too_high / len(runs) < 0.07
    errors = [(one.gains[one.winner] - truth[one.winner - 1], one.luck) for one in treating]
    flattery, luck = np.mean(errors, axis=0)
    assert abs(flattery - luck) < flattery


def test_what_the_model_expects_outweighs_a_smaller_measured_loss():
    noise = contest([-0.5, -0.5]).noise
    winners = [
        Contest(np.array([0, -0.5, -0.5]), noise, 1.0, np.array([0, expected, 0])).winner
        for expected in (0.4, 0.6)
    ]
    assert winners == [NO_ONE, MODEL]
