"""A fitted model in a notebook."""

from html import escape
from typing import TYPE_CHECKING

import pandas as pd

from rattus_dist.display.numbers import significant
from rattus_dist.display.summary import describe, headline

if TYPE_CHECKING:
    from rattus_dist.estimators.base import HonestEstimator


def model_html(estimator: "HonestEstimator") -> str:
    facts = describe(estimator)
    tables = {"Average effect, with 90% interval": pd.DataFrame(facts["average_effect"])}
    if "leaves" in facts:
        tables["Leaves, with 90% intervals"] = pd.DataFrame(facts["leaves"]).drop(columns="rule")
    tables["Features"] = pd.DataFrame(facts["features"])
    parts = [f"<p><b>{escape(headline(facts))}</b><br><code>{escape(repr(estimator))}</code></p>"]
    for title, table in tables.items():
        rows = table.to_html(index=False, float_format=significant, max_rows=40, border=0)
        parts.append(f"<details open><summary>{title}</summary>{rows}</details>")
    # The classes keep Jupyter from typesetting text between dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
