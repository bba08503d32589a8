"""GUIDE's test against statsmodels and SciPy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.anova import anova_lm

from rattus_dist.growing.interaction import interaction_test, one_df_chi_square
from tests.helpers import cells_of


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(4))
def test_guides_test_is_the_anova_of_the_interaction_also_with_empty_cells(seed):
    random = np.random.default_rng(seed)
    rows = pd.DataFrame({"h": random.integers(0, 9, 70), "arm": random.integers(0, 3, 70)})
    rows["y"] = random.normal(size=70) + rows.h * rows.arm / 5
    cells, units = cells_of(
        rows.y.to_numpy(), (rows.h * 3 + rows.arm).to_numpy(), 27, precise=False
    )
    table = anova_lm(*(smf.ols(f"y ~ C(arm) {op} C(h)", rows).fit() for op in "+*")).iloc[1]
    expected = table[["ss_diff", "ssr", "df_diff", "df_resid"]]
    assert_allclose(interaction_test(cells.reshape(9, -1), units), expected, 1e-9)


@pytest.mark.parametrize("df", [1, 4, 49])
@pytest.mark.parametrize("p_value", [0.3, 0.05, 1e-3])
def test_guides_score_is_near_the_chi_square_with_the_same_tail(df, p_value):
    f = stats.f.isf(p_value, df, 500)
    assert one_df_chi_square(f * df, 500.0, df, 500) == pytest.approx(
        stats.chi2.isf(p_value, 1), rel=0.07
    )


def test_guides_score_orders_features_whose_p_values_underflow():
    assert stats.f.sf(5000 / 49, 49, 10**6) == 0
    many_levels = one_df_chi_square(5000.0, 1e6, 49, 10**6)
    assert (
        one_df_chi_square(4000.0, 1e6, 1, 10**6)
        < many_levels
        < one_df_chi_square(6000.0, 1e6, 1, 10**6)
    )
