"""A fitted model in a notebook."""

from html import escape

import pandas as pd

from rattus_dist.display.summary import STAGES_KEY, TERMS_TITLE, describe, headline
from rattus_dist.display.term_views import main_terms
from rattus_dist.formatting import significant
from rattus_dist.models.holder import HoldsModel, model_of


def model_html(estimator: HoldsModel) -> str:
    facts = describe(estimator)
    tables = {"Average effect, with 90% interval": pd.DataFrame(facts["average_effect"])}
    if "leaves" in facts:
        tables["Leaves, with 90% intervals"] = pd.DataFrame(facts["leaves"]).drop(columns="rule")
    if told := main_terms(model_of(estimator)):
        tables[TERMS_TITLE] = pd.DataFrame(
            [(f"{a:.0%}", b) for a, b in told], columns=["share", "term"]
        )
    if "stages" in facts:
        names = {"size": "terms or trees", "step": "stacking weight", "t2": "held-out t²"}
        stages = pd.DataFrame(facts["stages"]).rename(columns=names)
        tables[f"Stages. {' '.join(STAGES_KEY)}"] = stages
    tables["Features"] = pd.DataFrame(facts["features"])
    parts = [
        f"<p><b>{escape(headline(model_of(estimator)))}</b><br><code>{escape(repr(estimator))}</code></p>"
    ]
    for title, table in tables.items():
        with pd.option_context("display.max_colwidth", None):
            rows = table.to_html(index=False, float_format=significant, max_rows=40, border=0)
        parts.append(f"<details open><summary>{title}</summary>{rows}</details>")
    return as_plain_html("".join(parts))


def as_plain_html(html: str) -> str:
    """The classes keep Jupyter from typesetting text between dollar signs."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{html}</div>'
