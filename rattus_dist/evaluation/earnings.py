"""What a list earned, from the round that logged its chances.

That is what its treated rows brought, less what they would have brought untreated. The rows that
were drawn for control tell the latter, each by its odds of treatment.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rattus_dist.errors import DataError
from rattus_dist.evaluation.audience import Audience
from rattus_dist.evaluation.fields import Fields
from rattus_dist.evaluation.half_samples import N_GROUPS, groups_of, replicates
from rattus_dist.evaluation.loads import Room, used_by_cell
from rattus_dist.evaluation.model_rows import model_rows
from rattus_dist.evaluation.prices import Prices
from rattus_dist.evaluation.rows import EvaluationRows
from rattus_dist.inference.aipw import N_PARTS, PREDICTED, effect_of, means_of
from rattus_dist.inference.totals import Summands, Totals, summed
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.compiled import Array
from rattus_dist.list_columns import CHANCE, LIST_ID
from rattus_dist.models.base import Model
from rattus_dist.models.saved_decision import Claim

# The sums that precede the AIPW scores': rows, the treated's weight, those without a chance, cost,
# expected gain and noise.
_N_OWN = 6
# Of the rows that a simple choice treats. With more that had no chance of it, it is not measured.
_MOST_UNMATCHED = 0.05
# A claim is for a table of about its own size.
_MOST_SIZE_GAP = 0.05


def _summands(
    fields: Fields, centre: float, prices: Prices, lists: Array, block: Block
) -> Summands:
    """By group, list and choice: the list as it was sent, and then each arm for everyone."""
    amounts, scores = fields.amounts(block), prices.scores(fields, block)
    (list_id, expected, weight), chances = np.split(fields.part("log", block), [3])
    rows, sent = np.arange(len(block)), scores.arm.astype(np.int64)
    own, of_floor = chances[block.arm, rows], chances[prices.given(amounts, 0 * sent), rows]
    ipw = weight / np.where(own > 0, own, np.inf)
    cells = (groups_of(block.key) * len(lists) + np.searchsorted(lists, list_id)) * fields.n_arms
    odds = (1 - of_floor) / np.where(of_floor > 0, of_floor, np.inf)
    for arm in range(fields.n_arms):
        actions = prices.for_all(amounts, arm) if arm else sent
        is_treated = actions > 0
        is_unmatched = is_treated & ~((chances[actions, rows] > 0) & (of_floor > 0)) & bool(arm)
        is_treated &= ~is_unmatched
        if arm:
            weighted = scores._replace(ipw=ipw * is_treated)
        else:
            weighted = scores._replace(ipw=np.where(is_treated, weight, ipw * (1 - own)))
        values = prices.under(prices.measured_values, amounts, actions)
        # As in a list, each row counts once. The weights say only whose residuals tell most.
        weighted = weighted._replace(sample_weight=1.0 * is_treated)
        gains = prices.brought(fields, block, weighted, amounts, actions.clip(1), centre)
        paid = is_treated * prices.paid(amounts, actions)
        noise = (weight * values[0] * scores.residual) ** 2 * odds
        yield (
            np.where(own > 0, cells + arm, -1),
            [np.ones(len(block)), weight * is_treated, is_unmatched, paid, expected, noise, *gains],
        )


def _used(fields: Fields, prices: Prices, room: Room, lists: Array, block: Block) -> Summands:
    """By list, arm and cell of the limits, if everyone got that arm."""
    amounts, places = fields.amounts(block), np.searchsorted(lists, fields.part("log", block)[0])
    loads = prices.loads(amounts, prices.costs_by_row(amounts))
    for arm in range(1, fields.n_arms):
        for cells, used in used_by_cell(loads, room.groups, prices.for_all(amounts, arm)):
            yield (places * fields.n_arms + arm) * len(room.bounds) + cells, [used]


def _shares(rows: EvaluationRows, prices: Prices, lists: Array) -> Array:
    """(lists, arms): the share of the rows that could get each at random, within the limits."""
    if not prices.limits:
        return np.ones((len(lists), rows.fields.n_arms))
    room = Audience.from_rows(rows).room(prices)
    shape = (len(lists), rows.fields.n_arms, len(room.bounds), 1)
    totals = Totals(shape, partial(_used, rows.fields, prices, room, lists))
    return np.apply_along_axis(
        room.share_for, 2, summed(rows.blocks, [totals], "Counting")[0][..., 0]
    )


def _line(
    rows: EvaluationRows, prices: Prices, sums: Array, shares: Array, alpha: float
) -> dict[str, Any]:
    """From one list's (groups, choices, quantities)."""
    of_rows, of_scores = np.split(replicates(sums), [_N_OWN], axis=2)
    n_rows, weight, unmatched, costs, expected, noise = of_rows[0].T
    treated = of_scores[0, :, PREDICTED]
    gains = np.where(treated > 0, treated * effect_of(means_of(of_scores)) - costs, 0)
    simple = gains.copy()
    simple[:, 0] = 0
    simple[:, unmatched > _MOST_UNMATCHED * (treated + unmatched)] = np.nan
    if prices.budget is not None:
        shares = np.minimum(prices.budget / costs.clip(1e-300), shares)
    simple *= shares
    best = int(np.nan_to_num(simple[0], nan=-np.inf).argmax())
    uncertainty = rows.uncertainty(alpha)
    gain, lead = (uncertainty.bounds(gains[:, 0] - rival) for rival in (0, simple[:, best]))
    # A few controls may weigh much, and happen to agree. All rows' noise says how far they may not.
    if (lacking := noise[0] * (treated[0] / (weight[0] or 1)) ** 2 - gain["se"] ** 2) > 0:
        gain = uncertainty.bounds(gains[:, 0], shared=np.sqrt(lacking))
    how = "everyone" if shares[best] == 1 else "at random"
    return {
        "rows": int(n_rows[0]),
        "treated": round(treated[0]),
        "cost": float(costs[0]),
        "expected_gain": float(expected[0]) or np.nan,
        "gain": float(gain["value"]),
        **{side: float(gain[side]) for side in ("lower", "upper")},
        "simple": f"{how}: {rows.arms.values[best]}" if best else "no one",
        "over_simple": float(lead["value"]),
        **{f"over_simple_{side}": float(lead[side]) for side in ("lower", "upper")},
    }


def claimed(claim: Claim | None, list_id: int, n_rows: int) -> float:
    if claim is None or claim.list_id != list_id or abs(n_rows / claim.n_rows - 1) > _MOST_SIZE_GAP:
        return np.nan
    return claim.gain * n_rows / claim.n_rows


def earnings(
    model: Model, data: Any, n_jobs: int | None, given: dict[str, Any], prices: Prices, alpha: float
) -> pd.DataFrame:
    """A line for each list. The model only takes noise off, and may have trained on the rows."""
    asked: dict[str, Any] = {"takes_doses": True, "holds_out": True, "by_arm": True, "log": True}
    with model_rows([model], data, n_jobs, given, [prices.columns], **asked) as rows:
        if (log := rows.profile.roles.log) is None:
            raise DataError(
                f"The table lacks a column {CHANCE}<arm> for some arm. Only a list that was drawn "
                "with explore or control_group can be measured, joined with its outcomes."
            )
        lists = np.array(log.lists or (0,), float)
        summands = partial(_summands, rows.fields, rows.profile.outcome.centre, prices, lists)
        shape = (N_GROUPS, len(lists), rows.fields.n_arms, _N_OWN + 2 * N_PARTS)
        (sums,) = summed(rows.blocks, [Totals(shape, summands)], "Measuring the lists")
        shares = _shares(rows, prices, lists)
    lines = {
        int(list_id): _line(rows, prices, of_list, of_arms, alpha)
        for list_id, of_list, of_arms in zip(lists, sums.swapaxes(0, 1), shares)
        if of_list.any()
    }
    frame = pd.DataFrame.from_dict(lines, "index").rename_axis(LIST_ID)
    claim = model.decision.claim if model.decision else None
    frame.insert(4, "claimed", [claimed(claim, *pair) for pair in frame["rows"].items()])
    return frame
