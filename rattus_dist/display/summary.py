"""What a fitted model is, as plain data and as text."""

import textwrap
from collections.abc import Sequence
from typing import Any

import pandas as pd
from msgspec import structs, to_builtins

from rattus_dist.display.rules import in_words
from rattus_dist.display.term_views import has_terms, main_terms, term_table
from rattus_dist.display.tree_views import as_text, leaf_table
from rattus_dist.errors import listing
from rattus_dist.formatting import records, significant, with_interval
from rattus_dist.models.base import Model
from rattus_dist.models.forest import single_tree
from rattus_dist.models.holder import HoldsModel, model_of, plain_parameters
from rattus_dist.models.saved_decision import SavedDecision

_MOST_FEATURES_SHOWN, _MOST_RIVALS = 15, 3
TERMS_TITLE = "How the effect differs, with each term's share of its variation"
STAGES_KEY = (
    '"level" is one effect for all rows. A stage with a weight of 0 was dropped.',
    "t^2 is the evidence for a stage. Chance alone gives about 1.",
)


def describe(estimator: HoldsModel) -> dict[str, Any]:
    whole = model_of(estimator)
    model = whole.outputs[0]
    kinds = [feature.kind for feature in model.binning.features]
    features = pd.DataFrame({"name": model.binning.names, "kind": kinds} | model.feature_facts())
    tree = single_tree(model)
    return {
        "estimator": model.kind,
        **model.facts(),
        "n_rows": model.n_rows,
        "n_trimmed": model.n_trimmed,
        "seed": model.seed,
        "outcome": model.roles.outcome,
        "treatment": model.roles.treatment,
        "arms": list(model.arms.values),
        "arm_rows": model.average.n[0].tolist(),
        "average_effect": records(model.average_effect(0.10).reset_index()),
        "features": records(features.sort_values("evidence", ascending=False, kind="stable")),
        **(
            {"saved_decision": to_builtins(structs.asdict(model.decision))}
            if model.decision
            else {}
        ),
        **({"outcomes": _averages(whole)} if whole.by_outcome[1:] else {}),
        "parameters": plain_parameters(estimator),
        **({"terms": records(term_table(model))} if has_terms(model) else {}),
    } | ({} if tree is None else {"leaves": records(leaf_table(tree, 0.10))})


def _averages(model: Model) -> dict[str, list[dict[str, Any]]]:
    """Of the arms themselves, on each outcome."""
    return {own.label: records(own.average_effect(0.10).reset_index()) for own in model.by_outcome}


def effect_title(model: Model) -> str:
    """What its effects are of."""
    roles, subject = model.roles, f"on {model.roles.outcome}"
    if roles.is_censored and (horizon := roles.horizon):
        subject += f" up to {horizon.time:g}"
        if horizon.estimand == "survival":
            subject = f"on the chance that {roles.outcome} exceeds {horizon.time:g}"
    return subject if roles.received in (None, roles.outcome) else f"of {roles.received} {subject}"


def evaluated_text(model: Model, outcome: str | None) -> str:
    """What an evaluation measures, where the model's own effects are of something else."""
    if model.roles.received not in (None, model.roles.outcome):
        return f"These are effects of the offer, and not of taking up {model.roles.received}.\n"
    is_other = outcome not in (None, model.roles.outcome)
    return f"Rows are ranked by {model.roles.outcome}, and {outcome} is measured.\n" * is_other


def headline(model: Model, noun: str = "rows") -> str:
    name = "Dose-response ensemble" if model.roles.is_dose else f"Honest significance {model.kind}"
    return f"{name}: {model.contents}, fitted on {model.n_rows:,} {noun} with seed {model.seed}"


def trimming_text(model: Model, noun: str = "rows", has_counts: bool = True) -> str:
    """Whom the average effect describes, if rows were left out after the scans."""
    if model.overlap_shares:
        return _by_arm_text(model, noun)
    if not model.n_trimmed or not (model.propensity or model.roles.trims_by_arm):
        return ""
    n_rows = model.n_rows + model.n_trimmed
    kept = None if model.propensity is None else model.propensity.kept
    percent = significant(100 * model.n_trimmed / n_rows, 2)
    who = f"{model.n_trimmed:,} of {n_rows:,} {noun} ({percent}%)" if has_counts else f"some {noun}"
    text = (
        f"{who} had {_too_little(model, range(len(model.arms)))}, so they are trimmed. The "
        "average effect describes the others"
    )
    if kept is None or model.n_trimmed < 0.01 * n_rows:
        return f"{text}."
    return (
        f"{text}. For {kept.of_chosen:.0%} of those, and {kept.of_others:.0%} of the trimmed, "
        f"{in_words(model.binning, kept)}."
    )


def _too_little(model: Model, arms: Sequence[int]) -> str:
    limits = model.roles.trimming.limits(len(model.arms))[list(arms)]
    if not limits.any():
        return (
            "no chance of some arm" if len(arms) > 1 else f"no chance of {model.arms.values[0]!r}"
        )
    if len(arms) == len(model.arms) and len(set(limits)) == 1:
        return f"under a {100 * limits[0]:.2g}% chance of some arm"
    each = (
        f"{100 * limit:.2g}% chance of {model.arms.values[j]!r}" for j, limit in zip(arms, limits)
    )
    return f"under a {' or a '.join(each)}"


def _by_arm_text(model: Model, noun: str) -> str:
    is_treated = model.roles.target == "treated"
    lines = [
        f"for {model.arms.values[arm]!r}, {significant(100 * (1 - share), 2)}% of the {noun} "
        f"{'that got it ' * is_treated}had {_too_little(model, [0] if is_treated else [0, arm])}"
        for arm, share in enumerate(model.overlap_shares, 1)
        if share < 1
    ]
    ending = "So they are trimmed, and that arm's average effect describes the others."
    return f"Some {noun} cannot be compared: {'; '.join(lines)}. {ending}" if lines else ""


def effect_text(row: dict[str, Any], name: str = "effect", suffix: str = "") -> str:
    values = (row[key + suffix] for key in (name, "lower", "upper"))
    return with_interval(*(float("nan") if value is None else value for value in values))  # type: ignore[arg-type]


def _each(amounts: Any) -> str:
    if isinstance(amounts, dict):
        return "(" + ", ".join(f"{name}: {_each(own)}" for name, own in amounts.items()) + ")"
    return amounts if isinstance(amounts, str) else f"{amounts:,.12g}"


def _decision_text(model: Model, saved: SavedDecision) -> str:
    choice = "follow the model" if saved.choice is None else "treat no one"
    choice = f"give {model.arms.values[saved.choice]}" if saved.choice else choice
    budget = "" if saved.budget is None else f", within a budget of {saved.budget:,.12g}"
    value = (
        f"a worth of {_each(saved.worth)}" if saved.worth else f"a value of {_each(saved.value)}"
    )
    limits = (
        f"\n  Limit on {limit.subject}{f', by {limit.by}' * bool(limit.by)}: {_each(limit.most)}"
        for limit in saved.limits
    )
    prices = f"at {value} and costs of {_each(saved.costs)}"
    return f"Its decision: {choice}, {prices}{budget}{''.join(limits)}"


def as_summary(estimator: HoldsModel) -> str:
    model, facts = model_of(estimator), describe(estimator)
    among = " among the treated" * (model.roles.target == "treated")
    title = f"Average effect {effect_title(model)}{among}, with 90% interval"
    lines = [headline(model), "", title]
    references = [facts["arms"][j] for j in model.contrasts.reference]
    for row, reference in zip(facts["average_effect"], references):
        lines.append(f"  {row['arm']} against {reference}: {effect_text(row)}")
    for label, rows in list(facts.get("outcomes", {}).items())[not model.roles.received :]:
        lines.append(f"Of the {'offer' if model.roles.received else 'treatment'} on {label}")
        lines += [f"  {row['arm']} against {facts['arms'][0]}: {effect_text(row)}" for row in rows]
    if lender := facts.get("borrows_from"):
        lines.append(f"  The effect on {facts['outcome']} borrows from that on {lender}.")
    if model.roles.strata:
        lines.append(f"  Rows are compared within the strata {listing(model.roles.strata)}.")
    if model.rests_on_features:
        lines += [
            "  The propensity was estimated, so causes that no feature records are assumed away.",
            "  No feature may have been recorded after the treatment, or it takes away the effect.",
        ]
    lines += [f"  {text}"] if (text := trimming_text(model)) else []
    lines += ["", _decision_text(model, model.decision)] if model.decision else []
    if told := main_terms(model):
        lines += ["", TERMS_TITLE]
        lines += [
            textwrap.fill(text, 100, initial_indent=f"  {share:4.0%}  ", subsequent_indent=" " * 8)
            for share, text in told
        ]
    shown = facts["features"][:_MOST_FEATURES_SHOWN]
    width = max([len("Feature"), *(len(feature["name"]) for feature in shown)])
    lines += ["", f"  {'Feature':<{width}}  {'Kind':<9}  " + "  ".join(model.SHARES.values())]
    for feature in shown:
        shares = "  ".join(
            f"{feature[key]:>{len(title)}.1%}" for key, title in model.SHARES.items()
        )
        lines.append(f"  {feature['name']:<{width}}  {feature['kind']:<9}  {shares}")
    if len(facts["features"]) > len(shown):
        lines.append(f"  and {len(facts['features']) - len(shown)} more")
    if "stages" in facts:
        lines += ["", "  Stage     Terms or trees  Stacking weight  Held-out t^2"]
        lines += [
            "  {stage:<8}  {size:>14}  {step:15.2f}  {t2:>12,.0f}".format(**stage)
            for stage in facts["stages"]
        ]
        lines += [f"  {line}" for line in STAGES_KEY]
    if (tree := single_tree(model)) is not None:
        lines += ["", as_text(tree, None, 0.10, 3)]
    return "\n".join(lines)


def policy_text(gains: list[dict[str, Any]]) -> str:
    """`gains` are the records of `Policy.evaluate`."""
    n_treated, cost = sum(row["rows"] for row in gains[1:]), sum(row["cost"] for row in gains)
    lines = [
        f"The policy treats {n_treated:,.0f} rows ({1 - gains[0]['share']:.0%}) at a cost of "
        f"{significant(cost)}. Its net gain in all: {_amount(gains[0], 'total')}",
        "Net gain per row over treating",
    ]
    if len(gains) > 2 * _MOST_RIVALS + 1:
        hardest = sorted(gains[1:], key=lambda row: (row["gain"] is None, row["gain"]))
        gains = [gains[0], *hardest[:_MOST_RIVALS]]
        lines[-1] += f", with the {_MOST_RIVALS} best of the simple choices"
    compared = {row["against"]: effect_text(row, "gain") for row in gains}
    for row in gains[1:] if cost else ():
        arm = row["against"].removeprefix("everyone: ")
        compared[f"at random, at the same cost: {arm}"] = _amount(row, "over_random")
    width = max(map(len, compared))
    return "\n".join(lines + [f"  {name:<{width}}  {text}" for name, text in compared.items()])


def _amount(row: dict[str, Any], stem: str) -> str:
    bounds = {side: row[f"{stem}_{side}"] for side in ("lower", "upper")}
    return effect_text(bounds | {"effect": row[stem]})
