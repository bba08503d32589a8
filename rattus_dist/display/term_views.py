"""An ensemble's terms, in the features' own names and units."""

from typing import Any, TypeGuard

import numpy as np
import pandas as pd

from rattus_dist.display.rules import Condition, path_words
from rattus_dist.formatting import significant
from rattus_dist.inference import links
from rattus_dist.models.base import Model
from rattus_dist.models.ensemble import EnsembleModel
from rattus_dist.models.term_summary import BASELINE, Codes, TermSummary
from rattus_dist.reading.binning import Feature
from rattus_dist.reading.levels import FIRST_LEVEL, OTHER

COLUMNS = ["term", "arm", "features", "size", "share", "t2", "description"]
_MOST_TOLD, _LEAST_SHARE_TOLD, _MOST_NAMED = 6, 0.03, 4
# The best of a search through noise often reaches this.
_LEAST_T2_TOLD = 12
_REST = "the rest", "Many faint differences."
_TRENDS = {"rising": "rises with", "falling": "falls with", "bending": "bends along"}


def _feature(model: EnsembleModel, j: int) -> Feature:
    if j != BASELINE:
        return model.binning.features[j]
    assert model.levels is not None
    baseline, grid = model.baseline, model.baseline_input.grid
    means = links.inverse(baseline.link, grid.values[1:-1] + grid.width / 2)
    edges = np.sort([float(f"{edge:.3g}") for edge in model.levels.origin + baseline.unit * means])
    return Feature("the expected outcome", "number", edges)


def _condition(model: EnsembleModel, j: int, codes: Codes) -> Condition:
    """Levels are named from the side that has clearly fewer."""
    mask, feature = np.isin(np.arange(256), codes), _feature(model, j)
    if j == BASELINE and model.baseline.unit < 0:
        mask[1:] = mask[:0:-1].copy()
    if feature.is_categorical and model.code_shares is not None and not model.code_shares[j, OTHER]:
        mask[OTHER] = 2 * mask[FIRST_LEVEL : feature.n_codes].sum() > len(feature.levels) + 2
    return Condition(feature, mask[: feature.n_codes])


def _joined(names: list[str]) -> str:
    if len(names) > _MOST_NAMED:
        names = [*names[: _MOST_NAMED - 1], f"{len(names) - _MOST_NAMED + 1} more"]
    return f"{', '.join(names[:-1])} and {names[-1]}" if names[1:] else names[0]


def _words(model: EnsembleModel, term: TermSummary, in_points: bool) -> tuple[str, str]:
    """Its name, and a sentence."""
    where = path_words(_condition(model, *condition) for condition in term.conditions)
    whose = f"the effect of {model.arms.values[term.arm]}" if term.arm else "the effect of each arm"
    whose = whose if model.n_contrasts > 1 else "the effect"
    size = "a little"
    if term.size is not None:
        size = significant(abs(term.size) * (100 if in_points else 1), 2) + " points" * in_points
    names = [_feature(model, j).name for j in term.inputs]
    if term.form == "segment":
        side = "lower" if (term.size or 0) < 0 else "higher"
        return where, f"Where {where}, {whose} is {size} {side}."
    if term.form == "joint":
        name = f"{_joined(names)}{' together' * (len(names) > 1)}"
        text = f"{whose} varies with {name}, by {size} from its lowest eighth to its highest"
    else:
        high, low = (
            _condition(model, term.inputs[0], codes).words() for codes in (term.high, term.low)
        )
        name, text = high, f"{whose} is {size} higher where {high}"
        if (form := term.form) != "levels":
            if term.inputs[0] == BASELINE and model.baseline.unit < 0 and form != "bending":
                form = "rising" if form == "falling" else "falling"
            name = f"{names[0]}, {form}"
            text = f"{whose} {_TRENDS[form]} {names[0]}: it is {size} higher where {high}"
            text += f" than where {low}"
    if not term.conditions:
        return name, f"T{text[1:]}."
    return f"{name}, where {where}", f"Where {where}, {text}."


def term_table(model: EnsembleModel, in_points: bool = False) -> pd.DataFrame:
    lines: list[list[Any]] = []
    for summary in model.term_summaries or ():
        name, sentence = _REST if summary.form == "rest" else _words(model, summary, in_points)
        inputs = dict.fromkeys([*(j for j, _ in summary.conditions), *summary.inputs])
        features = tuple(model.binning.names[j] for j in inputs if j != BASELINE)
        arm = (
            model.arms.values[summary.arm or 1] if summary.arm or model.n_contrasts == 1 else "all"
        )
        figures = np.array([summary.size, summary.share, summary.t2], float)
        lines.append([name, arm, features, *figures, sentence])
    return pd.DataFrame(lines, columns=COLUMNS)


def has_terms(model: Model) -> TypeGuard[EnsembleModel]:
    return isinstance(model, EnsembleModel) and model.term_summaries is not None


def main_terms(model: Model, in_points: bool = False) -> list[tuple[float, str]]:
    """The few that matter, each with its share, and then all the rest."""
    if not has_terms(model):
        return []
    table = term_table(model, in_points)
    told = table[(table.t2 >= _LEAST_T2_TOLD) & (table.share >= _LEAST_SHARE_TOLD)][:_MOST_TOLD]
    if not len(told):
        return [
            (1.0, "No term stands out: the effect is much the same for all, or varies faintly.")
        ]
    rest = 1 - told.share.sum()
    return [*zip(told.share, told.description), *[(rest, "All else.")] * bool(rest >= 0.005)]
