"""How many tasks a pass has, and what they send."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rattus_dist import ParameterError, configure
from rattus_dist.engines.layout import MOST_TASK_BYTES, Work, replica_layout, task_count
from rattus_dist.kernels.packing import Sums
from rattus_dist.settings import settings

# recommended() on 100 features.
FOREST = Work(200 * 16 * 100 * 256 * 2 * 3 * 8, 15_200, 200)


@pytest.mark.parametrize("seed", range(20))
def test_packed_sums_come_back_exactly(seed):
    random = np.random.default_rng(seed)
    shape = tuple(random.integers(1, 14, random.integers(1, 4)))
    sums = random.integers(-(2**63), 2**63, shape) >> random.integers(0, 64, shape)
    sums <<= random.integers(0, 64, shape[-1]) * (seed % 2)
    sums.flat[0] = [0, -(2**63), 2**63 - 1][seed % 3]
    sent = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(Sums(sums)))))
    assert_array_equal(sent.array(), sums)
    total = np.ones(shape, np.int64)
    sent.add_to(total)
    assert_array_equal(total, sums + 1)


def test_an_empty_cell_takes_a_byte_a_lane():
    assert len(pickle.dumps(Sums(np.zeros((10_000, 3), np.int64)))) < 31_000


def test_a_billion_rows_take_one_task_a_core():
    assert replica_layout(10**9, 117 * 10**9, 200, FOREST) == (200, 1)


@pytest.mark.parametrize("n_rows", [10**5, 10**7, 10**9, 10**11])
@pytest.mark.parametrize("slots", [2, 32, 200, 2000])
def test_no_task_holds_too_much_or_too_little(n_rows, slots):
    n_tasks = task_count(n_rows, 117 * n_rows, slots, FOREST)
    assert 117 * n_rows / n_tasks <= MOST_TASK_BYTES
    assert n_rows / n_tasks >= 10**5


def test_a_hundred_times_the_cores_move_under_twenty_times_the_bytes():
    def moved(slots):
        n_tasks, n_replicas = replica_layout(10**7, 117 * 10**7, slots, FOREST)
        assert n_tasks * n_replicas >= 0.9 * slots
        return n_tasks * FOREST.nbytes + n_replicas * 117 * 10**7

    assert moved(400) < 20 * moved(4)


def test_a_workers_memory_lowers_the_other_limits_and_raises_none():
    with configure(worker_bytes=10**9, histogram_bytes=1000):
        assert (settings().histogram_bytes, settings().table_bytes < 10**8) == (1000, True)
        with configure(worker_bytes=None):
            assert settings().table_bytes == 512 * 2**20
    for wrong, message in ((1024, "at least 800,000,000"), ("1GB", "positive whole number")):
        with pytest.raises(ParameterError, match=message):
            configure(worker_bytes=wrong)
