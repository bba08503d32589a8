import numpy as np
import pytest

from rattus_dist.kernels.products import WIDTH, Products, add_by_runs
from rattus_dist.kernels.vectors import MOST_ROUNDED


@pytest.mark.parametrize("n_rows", [0, 1, 3, 4, 7, WIDTH, 2 * WIDTH + 5])
@pytest.mark.parametrize("order", "CF")
def test_sums_by_run_are_exact_wherever_the_runs_end(n_rows, order):
    rng = np.random.default_rng(n_rows)
    codes = np.asarray(rng.integers(0, 256, (3, n_rows), dtype=np.uint8), order=order)
    tables = rng.uniform(-1, 1, (3, 256)).astype(np.float32)
    chosen = [[], [0], [0, 1], [0, 1, 2], [2]]
    products = Products.from_factors([[(at, tables[at]) for at in inputs] for inputs in chosen])
    start = rng.uniform(-1, 1, n_rows) * MOST_ROUNDED
    ends = np.sort([0, *rng.integers(0, n_rows + 1, 12), n_rows])
    totals = np.ones((len(chosen), len(ends) - 1), np.int64)

    add_by_runs(products, codes, start, ends, totals)

    for inputs, found in zip(chosen, totals):
        values = start
        for at in inputs:
            values = values * tables[at, codes[at]]
        runs = np.split(np.rint(values).astype(np.int64), ends[1:-1])
        assert found.tolist() == [1 + run.sum() for run in runs]
