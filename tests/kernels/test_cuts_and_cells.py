import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from rattus_dist.kernels.cells import summarise
from rattus_dist.kernels.quantiles import even_cuts
from tests import reference
from tests.helpers import cells_of


@pytest.mark.parametrize("seed", range(30))
def test_cuts_are_the_nearest_to_the_quantiles(seed):
    random = np.random.default_rng(seed)
    sizes = np.ceil(random.pareto(1.0, random.integers(2, 200)) + 0.1)
    most, cuts = int(random.integers(1, 40)), np.empty(256, np.int64)
    assert cuts[: even_cuts(sizes, most, cuts)].tolist() == reference.quantile_cuts(sizes, most)


def test_a_dominant_value_is_cut_out_and_leaves_the_other_cuts_to_the_rest():
    sizes, cuts = np.r_[np.ones(50), 1e6, np.ones(150)], np.empty(20, np.int64)
    found = cuts[: even_cuts(sizes, 20, cuts)].tolist()
    assert len(found) == 20
    assert {49, 50} <= set(found)


@pytest.mark.parametrize("seed", range(5))
def test_cells_keep_their_precision_beside_a_huge_value(seed):
    random = np.random.default_rng(seed)
    y, cell_of = (
        random.normal(size=5000) * 10.0 ** random.integers(-8, 8),
        random.integers(1, 4, 5000),
    )
    y[0], cell_of[0] = 1e8 * y.std(), 0
    found = summarise(*cells_of(y, cell_of, 4))
    for cell in (1, 2, 3):
        own = y[cell_of == cell]
        assert_allclose(
            [found.mean[cell], found.variance[cell]], [own.mean(), stats.sem(own) ** 2], 1e-9
        )
