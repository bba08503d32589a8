"""The steps from a trial to a decision, and the one call that takes them all."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from rattus_dist.deciding.trial import Experiment, Trial, trial_of
from rattus_dist.display.action_views import is_worth_showing
from rattus_dist.engines.base import Table
from rattus_dist.errors import DataError, ParameterError, listing, without_secrets
from rattus_dist.estimators.base import HonestEstimator
from rattus_dist.estimators.policy_tree import PolicyTree, with_tree
from rattus_dist.estimators.tree import HonestSignificanceTree
from rattus_dist.evaluation.assigning import audience_in, id_for_lots
from rattus_dist.evaluation.audience import Audience, own_audience
from rattus_dist.evaluation.decision import Decision, Gain, make_decision
from rattus_dist.evaluation.policy import (
    Policy,
    columns_of,
    is_priced,
    prices_of,
    require_estimator_for,
    saved_decision,
    undrawn,
)
from rattus_dist.evaluation.prices import Prices
from rattus_dist.files.storage import Location, PathLike
from rattus_dist.formatting import records
from rattus_dist.models.base import Model
from rattus_dist.models.holder import file_of, set_decision
from rattus_dist.reading.roles import Roles, is_attached
from rattus_dist.reporting.content import ALPHA, ReportContent, gather, policy_gains
from rattus_dist.reporting.report import Framing, find_segments, render_report
from rattus_dist.reporting.wording import Wording
from rattus_dist.tables.scoring import table_for


@dataclass(frozen=True, repr=False)
class Decided:
    """A fitted model with its decision, and the evidence for that."""

    model: HonestEstimator
    """Its `assign`, `to_sql` and `save` carry the decision."""
    policy: Policy | None
    content: ReportContent
    segments: HonestSignificanceTree | None
    method: str
    cautions: Sequence[str]
    held_out_gains: list[dict[str, Any]] | None = None
    """As `Policy.evaluate` gives them, for any held-out rows with their share of the budget."""

    @property
    def decision(self) -> Decision:
        return self.content.decision

    @property
    def gain(self) -> Gain:
        """Of the whole list, net of costs: its `value`, and a 90% range from `lower` to `upper`."""
        return self.decision.chosen.gain

    @property
    def evaluation(self) -> Any:
        return self.content.evaluation

    @property
    def rule(self) -> PolicyTree | None:
        """The best short rule, if it has a clear gain."""
        if (tree := self.content.rule) is None or not is_worth_showing(tree):
            return None
        return with_tree(PolicyTree(self.policy or Policy()), tree, file_of(self.model))

    def to_dict(self) -> dict[str, Any]:
        """The choice, its actions and its gain, and the same of the other choices."""
        earned = {"earned": self.content.earned} if self.content.earned else {}
        return self.decision.facts(self.content.arms) | earned

    def summary(self, wording: Wording) -> str:
        is_money, prices = is_priced(self.policy), self.content.prices
        text = wording.summary(self.decision, self.content.arms, is_money, prices.lower_is_better)
        if prices.draws:
            wording = wording if is_money else Wording()
            text += "\n" + wording.exploring(prices.exploration, self.decision, self.content.plan)
        tables = (wording if is_money else Wording()).consequences(self.decision.consequences)
        return f"{text}\n\n{tables}" if tables else text

    def page(self, provenance: Mapping[str, Any], wording: Wording, **framing: Any) -> str:
        """`framing` has more fields of a `Framing`."""
        provenance = {**provenance, "Judged on": self.method}
        framing["cautions"] = [*framing.get("cautions", ()), *self.cautions]
        framed = Framing(provenance, is_priced(self.policy), wording, **framing)
        return render_report(self.model, self.content, self.segments, framed)

    def write_report(
        self,
        path: PathLike,
        *,
        source: str | None = None,
        currency: str = "",
        noun: str = Wording.noun,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """One HTML page. `source` names the data, `currency` the money and `noun` the rows."""
        provenance = {"Data": without_secrets(source)} if source else {}
        page = self.page(provenance, Wording(currency, noun))
        Location.from_url(path, storage_options).write(page.encode())

    def __repr__(self) -> str:
        return self.summary(Wording())


@contextmanager
def audience_for(
    trial: Trial, model: Model, prices: Prices, listed: Table | None = None
) -> Iterator[Audience]:
    """The table that gets the list, or else the held-out rows, standing for the whole table."""
    table, scale = (listed, 1.0) if listed is not None else (trial.table, trial.scale)
    id_col = id_for_lots(model, table)
    with audience_in(model, table, prices, id_col, codes=True) as audience:
        yield audience.scaled(scale)


def conclude(
    trial: Trial, audience: Audience, policy: Policy | None, decision: Decision | None = None
) -> Decided:
    """Decides for the audience and describes that; or describes another model's `decision`."""
    prices, gains = prices_of(policy or Policy(), trial.model), None
    with trial.rows(prices) as rows:
        if decision is None:
            decision = make_decision(rows, audience, prices, ALPHA)
        content = gather(rows, audience, prices_of(policy or Policy(), audience.model), decision)
        if policy is not None and trial.sides is not None:
            prices = prices_of(undrawn(policy), trial.model)
            with own_audience(rows, prices) as held:
                frame = policy_gains(rows, held, prices, audience.n_rows / held.n_rows)
            gains = records(frame.reset_index())
    if trial.model.roles.logged:
        earned = (policy or Policy()).earned(trial.estimator, trial.whole, alpha=ALPHA)
        content = replace(content, earned=records(earned.reset_index()))
    segments = find_segments(trial.estimator, trial.for_segments)
    return Decided(trial.estimator, policy, content, segments, trial.method, trial.cautions, gains)


def decide_by_trial(
    trial: Trial, policy: Policy | None, listed: Table | None = None, is_kept: bool = True
) -> Decided:
    """If the decision `is_kept`, the model carries it from then on."""
    model, priced = trial.model, policy or Policy()
    with audience_for(trial, model, prices_of(priced, model), listed) as audience:
        decided = conclude(trial, audience, policy)
    if is_kept:
        set_decision(trial.estimator, saved_decision(priced, model, decided.decision))
    return decided


def require_one_row_each(roles: Roles) -> None:
    """The experiment's own rows get the list only if each is known to be another customer."""
    if roles.unit == "id" or (roles.cluster and not roles.id_col):
        raise DataError(
            f"Rows share a {roles.id_col or roles.cluster!r}, so the list could treat one customer "
            "twice. Pass as --score a table with one row for each. If this table is one, give each "
            "row an id of its own, or pass it again there."
        )


def fit_and_decide(
    estimator: HonestEstimator,
    experiment: Experiment,
    policy: Policy | None,
    holdout: float | None,
    open_list: Callable[[Model], Table],
    is_other_table: bool,
) -> tuple[Decided, Table]:
    """All the steps. Also gives the table that the decision is for."""
    if not is_other_table:
        require_one_row_each(experiment.roles)
        if experiment.roles.logged:
            raise DataError(
                "These rows are from a list that has been sent. Pass as --score the customers that "
                "are to get the next."
            )
    if policy and (policy.explore or policy.control_group) and not experiment.roles.key_column:
        raise ParameterError(
            "explore and control_group draw by each row's id. Pass id_col (--id-col)."
        )
    with trial_of(estimator, experiment, columns_of(policy), holdout) as trial:
        model, prices = trial.model, prices_of(policy or Policy(), trial.model)
        if not is_other_table:
            require_one_row_each(model.roles)
        listed = open_list(model)
        needed = (*model.binning.names, *prices.needs)
        if lacking := [name for name in needed if not listed.has(name)]:
            raise DataError(f"The table that gets the list has no column {listing(lacking)}.")
        return decide_by_trial(trial, policy, listed), listed


def decide(
    model: HonestEstimator,
    data: Any,
    y: str | Sequence[str],
    treatment: str,
    *,
    policy: Policy | None = None,
    score: Any = None,
    holdout: float | None = None,
    features: Sequence[str] | None = None,
    **columns: Any,
) -> Decided:
    """Fit `model` on all of the experiment, judge it, and decide whom to treat.

    Parameters
    ----------
    policy : the values, the costs and any budget. Without one, treatment is free
    score : the table that is to get the list, if that is not `data`. `model.assign` gives it
    holdout : judge on this share of the rows. By default a small table is judged on all of them

    The other arguments are as for `fit`, and name columns.
    """
    if not isinstance(model, HonestEstimator) or not isinstance(policy, Policy | None):
        raise ParameterError("decide takes an estimator of rattus_dist, and a Policy or none.")
    if holdout is not None and not (isinstance(holdout, Real) and 0 < holdout < 1):
        raise ParameterError(f"holdout must lie between 0 and 1; got {holdout!r}.")
    require_estimator_for(policy, model._kind)
    roles = {"outcome": y, "treatment": treatment} | columns
    experiment = Experiment.for_estimator(model, data, features, roles, columns_of(policy))
    if not experiment.table.has_names or any(map(is_attached, experiment.roles.columns)):
        raise ParameterError("decide takes a table and the names of its columns, and no arrays.")

    def open_list(fitted: Model) -> Table:
        if score is None:
            return experiment.table
        given = {"id_col": fitted.roles.id_col, "prices": columns_of(policy)}
        return table_for(fitted, score, model.n_jobs, **given)

    return fit_and_decide(model, experiment, policy, holdout, open_list, score is not None)[0]
