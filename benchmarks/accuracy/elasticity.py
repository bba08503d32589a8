"""The price elasticity of orange juice, beside a regression with the same controls.

The data are Dominick's, from Montgomery (1997). The outcome and the dose are both logarithms.
"""

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

from benchmarks.designs.real_tables import TABLES
from benchmarks.harness import show_frame
from rattus_dist import DoseResponseEnsemble

CONTROLS = {
    "Brand": (["brand"], "C(brand)"),
    "Brand, feat, deal": (["brand", "feat", "deal"], "C(brand) * (feat + deal)"),
    "And the store": (["brand", "feat", "deal", "store"], "C(brand) * (feat + deal) + C(shop)"),
}
# Of the log price, on each side of a row's own.
_STEP = 0.1


def measure(rows: pd.DataFrame, features: list[str], formula: str) -> dict[str, float]:
    line = smf.ols(f"logmove ~ dose + {formula}", rows).fit(
        "pinv", "cluster", {"groups": rows.shop}
    )
    model = DoseResponseEnsemble(estimate_propensity=True, random_state=0)
    model.fit(rows, "logmove", "dose", features=features, cluster="shop")
    # A regression weighs the slope between each row's own price and the usual one for its like.
    usual = smf.ols(f"dose ~ {formula}", rows).fit().fittedvalues
    gaps = rows.dose - usual
    low, high = (
        (rows.dose + step).clip(rows.dose.min(), rows.dose.max()) for step in (-_STEP, _STEP)
    )
    return {
        "Regression": line.params["dose"],
        "Its standard error": line.bse["dose"],
        "Curves, weighed alike": gaps @ model.effect(rows, usual, rows.dose) / (gaps @ gaps),
        "Curves, mean slope": np.mean(model.effect(rows, low, high) / (high - low)),
    }


def main() -> None:
    rows = TABLES["Orange juice"]()
    brands = rows.brand.astype(int)
    prices = rows[[f"price{k}" for k in range(1, 12)]].to_numpy()[np.arange(len(rows)), brands - 1]
    rows = rows.assign(dose=np.log(prices), shop=rows.store.astype(int), brand=brands.astype(str))
    found = {
        f"{title}; {name}": measure(own.reset_index(drop=True), *controls)
        for title, own in (("Brands 1, 5 and 10", rows[brands.isin([1, 5, 10])]), ("All 11", rows))
        for name, controls in CONTROLS.items()
    }
    show_frame("Elasticity", pd.DataFrame(found).T)
