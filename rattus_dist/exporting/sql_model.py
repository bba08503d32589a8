"""A model as a SQL query. It computes in doubles, as `predict` does."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from itertools import compress

import numpy as np
from sqlglot import exp

from rattus_dist.exporting.sql_features import SqlFeature, literal
from rattus_dist.exporting.sql_query import (
    Query,
    Sql,
    at,
    case,
    cast,
    clipped,
    double,
    filled,
    product,
    total,
    whole,
)
from rattus_dist.inference import links
from rattus_dist.kernels.compiled import Array
from rattus_dist.kernels.products import NO_FACTOR, Products
from rattus_dist.kernels.trees import LEAF, Trees
from rattus_dist.models.action_tree import ActionTree, Node, Split
from rattus_dist.models.base import Model
from rattus_dist.models.dose import require_arms
from rattus_dist.models.ensemble import WEAK_MOVE, EnsembleModel
from rattus_dist.models.forest import ForestModel
from rattus_dist.models.offer import OfferModel
from rattus_dist.models.stages import Grid
from rattus_dist.regression.cross_fitting import CrossFitted
from rattus_dist.regression.derived import Projection
from rattus_dist.regression.target_encoding import Crossing
from rattus_dist.tables.scoring import output_names, stems_of

# PostgreSQL stops at a product that underflows, and at 1,664 columns.
_NEGLIGIBLE, _MOST_SHARED_FACTORS = 1e-30, 200
_PARTS_OF_A_SPLIT = 8

Divide = Callable[[int, Array, Sql, Sql], Sql]
"""From an input and a mask of its codes: the first value where that holds, or else the second."""


def model_sql(model: Model, table: str, dialect: str) -> str:
    query = Query(table, dialect)
    if model.outputs[1:]:
        return query.sql(SqlModel(query, model).columns())
    effects = zip(output_names(model, "uplift"), SqlModel(query, model).effects())
    return query.sql({name: cast(effect, "DOUBLE") for name, effect in effects})


def action_sql(tree: ActionTree, table: str, dialect: str) -> str:
    query, arms = Query(table, dialect), tree.model.arms.values
    divide = _by_values(query, tree.model, is_shared=False)

    def action(node: Node) -> Sql:
        if not isinstance(node, Split):
            return literal(query, arms[node])
        return divide(node.feature, node.is_left, action(node.left), action(node.right))

    return query.sql({"action": action(tree.root)})


def _by_values(query: Query, model: Model, is_shared: bool) -> Divide:
    features = [SqlFeature(query, feature, is_shared) for feature in model.binning.features]
    return lambda j, *sides: features[j].divided(*sides)


def _nested(trees: Trees, node: int, value_of: Callable[[int], Sql], divide: Divide) -> Sql:
    if trees.feature[node] == LEAF:
        return value_of(node)
    left = int(trees.root_of[node] + trees.left[node])
    sides = (_nested(trees, child, value_of, divide) for child in (left, left + 1))
    return divide(int(trees.feature[node]), trees.codes_going_left(node), *sides)


def _mean(query: Query, trees: Trees, effects: Array, divide: Divide) -> Sql:
    """Over the trees whose leaf has an effect."""
    is_known, roots = ~np.isnan(effects), trees.starts[:-1]
    gappy = np.unique(trees.root_of[~is_known & (trees.feature == LEAF)])
    query.count(
        _PARTS_OF_A_SPLIT * (len(trees.splits) + np.isin(trees.root_of, gappy).sum() // 2), "trees"
    )

    def each(roots: Array, value_of: Callable[[int], Sql]) -> list[Sql]:
        return [_nested(trees, root, value_of, divide) for root in roots]

    if len(trees) == 1:
        return each(roots, lambda k: double(effects[k]) if is_known[k] else exp.Null())[0]
    values = each(roots, lambda k: double(effects[k] if is_known[k] else 0))
    count = total(whole(len(trees) - len(gappy)), *each(gappy, lambda k: whole(is_known[k])))
    return _over(total(*values), exp.Nullif(this=count, expression=whole(0)))


def _over(value: Sql, divisor: Sql) -> Sql:
    return exp.Div(this=exp.Paren(this=value), expression=divisor)


def _code(value: Sql) -> Sql:
    """From 1 to 255."""
    return cast(exp.Floor(this=clipped(value, double(1), double(255))), "INT")


def _on_grid(grid: Grid, value: Sql) -> Sql:
    return _code(total(_over(total(value, double(-grid.low)), double(grid.width)), double(1)))


def _mean_of(query: Query, link: links.Link, linear: Sql) -> str:
    """`links.inverse`, as a helper."""
    if link == "identity":
        return query.helper(linear)
    small = query.helper(_over(clipped(linear, *map(double, links.LIMITS[link])), double(1024)))
    series = _over(at(small), double(6))
    for coefficient in (0.5, 1):
        series = product(at(small), total(double(coefficient), series))
    grown = query.helper(exp.Pow(this=total(double(1), series), expression=double(1024)))
    if link == "log":
        return grown
    return query.helper(_over(at(grown), exp.Paren(this=total(double(1), at(grown)))))


class SqlModel:
    """Each input's code is a helper column, which is made when it is first needed."""

    def __init__(self, query: Query, model: Model, holder: "SqlModel | None" = None) -> None:
        """It shares the features' codes of a model that holds it."""
        require_arms(model, "SQL")
        self._query, self._model, self._held = query, model, dict[int, SqlModel]()
        features = model.binning.features
        self.features: list[SqlFeature] = (
            holder.features if holder else [SqlFeature(query, f, True) for f in features]
        )
        self._made: dict[int, Callable[[], Sql]] = dict(enumerate(f.code for f in self.features))
        self.input: Callable[[int], str] = cache(
            lambda j: (
                holder.input(j) if holder and j < len(features) else query.helper(self._made[j]())
            )
        )

    def of(self, model: Model) -> "SqlModel":
        """Of one that it holds, or of itself."""
        if model is not self._model and id(model) not in self._held:
            self._held[id(model)] = SqlModel(self._query, model, self)
        return self._held.get(id(model), self)

    def _n_codes(self, j: int) -> int:
        return self._model.binning.features[j].n_codes if j < len(self.features) else 256

    def _looked_up(self, values: Array, position: Callable[[], Sql]) -> Sql:
        """A table is cut down to where it changes."""
        is_whole = values.dtype.kind in "iu"
        number, kind = (whole, "INT") if is_whole else (double, "DOUBLE")
        values = values if is_whole else np.where(np.abs(values) < _NEGLIGIBLE, 0, values)
        if not len(changes := np.flatnonzero(values[1:] != values[:-1])):
            return number(values[0])
        if len(changes) <= 2:
            tests = (exp.LTE(this=position(), expression=whole(k)) for k in changes)
            steps = case(list(zip(tests, map(number, values[changes]))), number(values[-1]))
            self._query.count(_PARTS_OF_A_SPLIT * len(changes), "features")
            return cast(steps, kind)
        # Code 0 is for missing values, and so is unlike its neighbour.
        first, last = changes[int(changes[0] == 0)], changes[-1] + 1
        self._query.count(last - first + 2 * _PARTS_OF_A_SPLIT, "features")
        array: Sql = exp.Array(expressions=list(map(number, values[first : last + 1])))
        index = total(clipped(position(), whole(first), whole(last)), whole(-first))
        array = exp.Paren(this=cast(array, f"ARRAY<{kind}>"))
        element = exp.Bracket(this=array, expressions=[index], offset=0)
        is_missing = exp.EQ(this=position(), expression=whole(0))
        return case([(is_missing, number(values[0]))] if changes[0] == 0 else [], element)

    def _sum(self, products: Products, helper_of: Callable[[int], str]) -> Sql:
        rows = [[k for k in row if k != NO_FACTOR] for row in products.factors.tolist()]

        def factor(k: int) -> Sql:
            j = int(products.inputs[k])
            return self._looked_up(products.tables[k, : self._n_codes(j)], lambda: at(helper_of(j)))

        most = _MOST_SHARED_FACTORS // self._model.n_contrasts
        uses = Counter(k for row in rows for k in row).most_common(most)
        shared = {k: self._query.helper(factor(k)) for k, count in uses if count > 1}
        factors = ([at(shared[k]) if k in shared else factor(k) for k in row] for row in rows)
        return total(*(product(*row) for row in factors))

    def _derived(self, linear: CrossFitted, k: int) -> Sql:
        if isinstance(derived := linear.derived[k], Projection):
            return _code(total(self._sum(derived.products, self.input), double(128.5)))
        if not isinstance(category := derived.category, Crossing):
            return self.features[category.feature].by_level(derived.codes[0].tolist().__getitem__)
        width, height = map(self._n_codes, category)
        codes = derived.codes[0].reshape(256, 256)[:height, :width].ravel()
        first, second = (at(self.input(j)) for j in category)
        pair = self._query.helper(total(first, product(second, whole(width))))
        return self._looked_up(codes, partial(at, pair))

    def _linear(self, linear: CrossFitted) -> list[Sql]:
        @cache
        def helper_of(j: int) -> str:
            if not linear.derived or j < linear.first_derived:
                return self.input(j)
            return self._query.helper(self._derived(linear, j - linear.first_derived))

        return [self._sum(products, helper_of) for products in linear.sums[0]]

    def _divided(self, j: int, is_left: Array, left: Sql, right: Sql) -> Sql:
        codes, code = np.flatnonzero(is_left[: self._n_codes(j)]), at(self.input(j))
        if not len(codes):
            return right
        if codes[-1] - codes[0] < len(codes):
            test: Sql = exp.Between(this=code, low=whole(codes[0]), high=whole(codes[-1]))
        else:
            self._query.count(len(codes), "trees")
            test = exp.In(this=code, expressions=list(map(whole, codes)))
        return case([(test, left)], right)

    @cached_property
    def _linear_baseline(self) -> str:
        assert self._model.baseline is not None
        return self._query.helper(*self._linear(self._model.baseline.predictor))

    def effects(self) -> Sequence[Sql]:
        if isinstance(model := self._model, EnsembleModel):
            return self._of_ensemble(model)
        assert isinstance(model, ForestModel)
        divide = _by_values(self._query, model, is_shared=model.kind != "tree")
        by_contrast = model.estimates.effect.T
        return [_mean(self._query, model.trees, by_node, divide) for by_node in by_contrast]

    @cached_property
    def predicted(self) -> list[str]:
        return [self._query.helper(cast(effect, "DOUBLE")) for effect in self.effects()]

    def columns(self) -> dict[str, Sql]:
        """Those of `predict_frame`, where later steps use them too."""
        model = self._model
        by_outcome = [self, *map(self.of, model.outputs[1:])]
        return {
            name: at(effect)
            for stem, own in zip(stems_of(model), by_outcome)
            for name, effect in zip(output_names(model, stem), own.predicted)
        }

    @cached_property
    def versus_control(self) -> list[str]:
        helper, effects = self._query.helper, self.predicted
        if isinstance(self._model, OfferModel):
            moves = self.of(self._model.take_up.model).predicted
            return [helper(product(at(effect), at(move))) for effect, move in zip(effects, moves)]
        parts = self._model.contrasts.versus_control(np.eye(len(effects))).T
        return [helper(total(*map(at, compress(effects, row)))) for row in parts]

    def untreated(self) -> str:
        """As `Model.untreated` gives it."""
        model, helper, effects = self._model, self._query.helper, self.versus_control
        assert model.baseline is not None and model.levels is not None
        baseline, levels, linear = model.baseline, model.levels, at(self._linear_baseline)
        linear = clipped(linear, None, double(baseline.ceiling) if baseline.link == "log" else None)
        mean = product(double(baseline.unit), at(_mean_of(self._query, baseline.link, linear)))
        mixed = (product(double(-share), at(e)) for share, e in zip(levels.shares[1:], effects))
        correction = self._linear(model.outcome_correction) if model.outcome_correction else []
        control = helper(total(double(levels.origin), mean, *correction, *mixed))
        least, most = (
            function(this=double(0), expressions=list(map(at, effects)), ignore_nulls=True)
            for function in (exp.Least, exp.Greatest)
        )
        below = total(double(levels.low), exp.Neg(this=at(control)), exp.Neg(this=least))
        above = total(at(control), most, double(-levels.high))
        shift = clipped(below, double(0), None), exp.Neg(this=clipped(above, double(0), None))
        return helper(clipped(total(at(control), *shift), double(levels.low), double(levels.high)))

    @cached_property
    def _odds(self) -> list[str]:
        assert self._model.propensity is not None
        log_odds = self._model.propensity.log_odds
        return [_mean_of(self._query, "log", *self._linear(linear)) for linear in log_odds]

    def is_open(self, arm: int) -> Sql | None:
        """A test of `Model.support_mask`, if some arm may be closed."""
        if not self._model.has_support:
            return None
        least = product(
            double(self._model.least_chances[arm]), total(double(1), *map(at, self._odds))
        )
        return exp.GTE(this=at(self._odds[arm - 1]), expression=least)

    def _of_ensemble(self, model: EnsembleModel) -> Sequence[Sql]:
        terms, place = model.terms, model.binning.width
        as_input, weights = model.baseline_input, model.stacking_weights
        self._made[place] = lambda: _on_grid(as_input.grid, at(self._linear_baseline))
        deviations = [
            self._query.helper(total(clipped(effect, *map(double, limits)), double(-mean)))
            for effect, limits, mean in zip(
                self._linear(terms.effects), terms.limits, terms.means[0]
            )
        ]
        for j, (grid, name) in enumerate(zip(terms.grids, deviations), place + 1):
            self._made[j] = partial(_on_grid, grid, at(name))
        effects = []
        for k, (name, mean) in enumerate(zip(deviations, terms.means[0])):
            parts = [double(mean), product(double(weights[0]), at(name))]
            for weight, forest in zip(weights[1:], model.forests):
                scales = weight * np.sqrt(as_input.relative_variance)
                scale = self._looked_up(scales, lambda: at(self.input(place)))
                trees = _mean(self._query, forest.trees, forest.effects[:, k], self._divided)
                parts.append(product(scale, trees))
            if model.loan is not None:
                lender, weight, _ = model.loan
                parts.append(
                    product(double(weight / lender.unit), at(self.of(lender).predicted[k]))
                )
                parts.append(double(-weight * lender.terms.means[0, k]))
            effect, most = total(*parts), model.largest_effect
            if (take_up := model.take_up) is not None:
                effect = filled(
                    "(:average + (:effect - :average) * :move * :move / (:move * :move + :weak))",
                    average=float(take_up.average.effect[0, k] / model.unit),
                    effect=self._query.helper(effect),
                    move=self.of(take_up.model).predicted[k],
                    weak=(WEAK_MOVE * take_up.scale) ** 2,
                )
            effect = clipped(effect, double(-most), double(most)) if most < np.inf else effect
            effects.append(product(effect, double(model.unit)))
        return effects
