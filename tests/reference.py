"""The method, slow and obvious: masks over raw rows, floats, recursion. It imports no kernel.

It takes the bin edges and the category levels as given, and needs integer ids.
"""

import itertools
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats

WORD = 2**64
GOLDEN = 0x9E3779B97F4A7C15


def chain(state, word):
    z = (state * GOLDEN + word + GOLDEN) % WORD
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % WORD
    z = (z ^ z >> 27) * 0x94D049BB133111EB % WORD
    return z ^ z >> 31


def stream(seed, purpose, number=0):
    return chain(chain(chain(0, seed), purpose), number)


def draws(ids, seed):
    return np.array([(chain(0, int(one)) * (seed | 1) % WORD) >> 33 for one in ids])


def counts_of(ids, seed, bag, fraction=None):
    uniform = (draws(ids, stream(seed, 1, bag)) + 0.5) / 2**31
    return (uniform > 1 - fraction if fraction else stats.poisson.ppf(uniform, 1)).astype(int)


def halves_of(ids, seed, tree=0, train_frac=0.5, parts=5):
    drawn = draws(ids, stream(seed, 2, tree))
    return drawn < train_frac * 2**31, (drawn % 2**16) * parts // 2**16


def drawn_features(key, n_features, n_drawn):
    chosen = []
    for j in range(n_features):
        if (chain(key, j + 2) >> 32) / 2**32 < (n_drawn - len(chosen)) / (n_features - j):
            chosen.append(j)
    return chosen


def quantile_cuts(sizes, most):
    """Positions after which to cut. No size counts for more than two parts."""
    if most is None or len(sizes) - 1 <= most:
        return list(range(len(sizes) - 1))
    part = sum(sizes) / (most + 1)
    for _ in range(3000):
        part = np.minimum(sizes, 2 * part).sum() / (most + 1)
    ends = np.cumsum(np.minimum(sizes, 2 * part))[:-1]
    return sorted({int(np.argmin(np.abs(ends - q * part).round(7))) for q in range(1, most + 1)})


def better(statistic, best):
    return statistic > best + 1e-10 * abs(best)


@dataclass
class Node:
    test: object = None
    feature: int = None
    statistic: float = 0.0
    children: list = field(default_factory=list)
    gain: float = 0.0


class Reference:
    def __init__(self, model, frame, y="y", arm="arm", weight=None, tree=0):
        self.p = model.get_params()
        self.features = model._model.binning.features
        seed, ids = self.p["random_state"], frame["id"].to_numpy()
        counts = np.ones(len(frame), int)
        if "n_estimators" in self.p:
            fraction = None if self.p["bootstrap"] else self.p["subsample_fraction"]
            counts = counts_of(ids, seed, tree // self.p["trees_per_bag"], fraction)
        self.frame = frame.iloc[np.repeat(np.arange(len(frame)), counts)]
        self.y, self.arm = self.frame[y].to_numpy(float), self.frame[arm].to_numpy()
        self.w = None if weight is None else self.frame[weight].to_numpy()
        self.arms = range(self.arm.max() + 1)
        self.training, self.fold = halves_of(
            self.frame["id"], seed, tree, self.p["train_frac"], self.p["cv_folds"]
        )
        self.n_estimation = (~self.training).sum()
        self.columns = self.read(self.frame)
        self.key = stream(seed, 3, tree)
        self.root = self.grow(self.training, self.key, 0)
        if self.p["use_honest_cv"]:
            self.root = self.prune_refit() if self.p["pruning"] == "refit" else self.prune_fixed()

    def read(self, frame):
        return [
            np.array([None if pd.isna(v) else str(v) for v in frame[one.name]], object)
            if one.is_categorical
            else frame[one.name].to_numpy(float)
            for one in self.features
        ]

    # One arm of one set of rows.

    def cell(self, rows, arm):
        """n, mean, 1 / effective n, squared error, and the variance of the mean."""
        chosen = rows & (self.arm == arm)
        y, n = self.y[chosen], chosen.sum()
        if n == 0:
            return 0, np.nan, np.nan, np.nan, np.nan
        w = np.ones(n) if self.w is None else self.w[chosen]
        mean = np.average(y, weights=w)
        squares = np.sum(w**2 * (y - mean) ** 2)
        variance = np.nan if n < 2 else squares / (n * (n - 1) if self.w is None else w.sum() ** 2)
        return n, mean, np.sum(w**2) / w.sum() ** 2, squares / np.mean(w**2), variance

    def mass(self, rows):
        return rows.sum() if self.w is None else self.w[rows].sum()

    def effect(self, rows):
        means = np.array([self.cell(rows, arm)[1] for arm in self.arms])
        return np.diff(means) if self.p["contrast"] == "sequential" else means[1:] - means[0]

    # Growing.

    def statistic(self, left, right):
        cells = np.array([[self.cell(side, arm) for arm in self.arms] for side in (left, right)])
        n, mean, inverse, error, variance = cells.transpose(2, 0, 1)
        if n.min() < self.p["min_samples_leaf"]:
            return -1
        for arm in self.arms if self.w is not None else []:
            own = self.arm == arm
            shares = [
                self.mass(side & own) / self.mass((left | right) & own) for side in (left, right)
            ]
            if min(shares) / self.cell(left | right, arm)[2] < self.p["min_samples_leaf"]:
                return -1
        d, k = mean[1] - mean[0], len(self.arms)
        v = (variance if self.p["use_welch"] else inverse).sum(axis=0)
        if error.sum() == 0:
            return np.inf if np.ptp(d) > 0 else 0
        v = v + 1e-300
        q = sum((d[a] - d[b]) ** 2 / v[a] / v[b] for a in self.arms for b in range(a)) / sum(1 / v)
        return q / (k - 1) / (1 if self.p["use_welch"] else error.sum() / (n.sum() - 2 * k))

    def threshold_tests(self, j, rows):
        edges = self.features[j].edges
        bins, sizes = np.unique(np.searchsorted(edges, self.columns[j][rows]), return_counts=True)
        cuts = quantile_cuts(sizes, self.p["max_candidates"])
        return [lambda x, edge=edges[bins[cut]]: x <= edge for cut in cuts]

    def level_tests(self, j, rows):
        x, least = self.columns[j], self.p["min_samples_category"]
        levels = [
            level
            for level in self.features[j].levels
            if min(self.cell(rows & (x == level), arm)[0] for arm in self.arms) >= least
        ]
        sets = []
        if self.p["split_search"] == "gi" and len(levels) <= 12:
            for picks in itertools.product([0, 1], repeat=len(levels)):
                sets.append([level for level, pick in zip(levels, picks[::-1]) if pick])
            return [lambda x, chosen=chosen: np.isin(x, chosen) for chosen in sets[1:]]
        for arm in self.arms[1:]:
            effects = [
                self.cell(rows & (x == one), arm)[1] - self.cell(rows & (x == one), 0)[1]
                for one in levels
            ]
            ordered = [levels[i] for i in np.argsort(np.round(effects, 11), kind="stable")]
            sizes = [np.sum(rows & (x == level)) for level in ordered]
            sizes += [rows.sum() - sum(sizes)] * int(rows.sum() > sum(sizes))
            sets += [ordered[: cut + 1] for cut in quantile_cuts(sizes, self.p["max_candidates"])]
        return [lambda x, chosen=chosen: np.isin(x, chosen) for chosen in sets]

    def best_on_feature(self, j, rows):
        x = self.columns[j]
        present = rows & ~pd.isna(x)
        make = self.level_tests if self.features[j].is_categorical else self.threshold_tests
        best, test = -1, None
        for candidate in make(j, present):
            statistic = self.statistic(present & candidate(x), present & ~candidate(x))
            if better(statistic, best):
                best, test = statistic, candidate
        if (present == rows).all():
            return best, test
        if_right = self.statistic(rows & test(x), rows & ~test(x)) if test else -1

        def missing_left(x):
            return pd.isna(x) | (test(x) if test else False)

        if_left = self.statistic(rows & missing_left(x), rows & ~missing_left(x))
        return (if_left, missing_left) if better(if_left, if_right) else (if_right, test)

    def interaction(self, j, rows):
        """GUIDE's score, from two least-squares fits."""
        x, y, arm, feature = self.columns[j][rows], self.y[rows], self.arm[rows], self.features[j]
        if not feature.is_categorical:
            means = pd.Series(self.columns[j]).groupby(
                np.searchsorted(feature.edges, self.columns[j])
            )
            typical = np.where(np.isnan(x), np.nan, means.transform("mean").to_numpy()[rows])
            x = np.where(np.isnan(x), 2, typical > pd.Series(typical).mean())
        group = pd.factorize(x)[0] + 1
        errors, ranks = [], []
        for parts in ([group, arm], [group * len(self.arms) + arm]):
            design = np.hstack([part[:, None] == np.unique(part) for part in parts]).astype(float)
            solution, _, rank, _ = np.linalg.lstsq(design, y, rcond=1e-9)
            errors.append(np.sum((y - design @ solution) ** 2))
            ranks.append(rank)
        if (df := ranks[1] - ranks[0]) == 0:
            return -np.inf
        chi = max((len(y) - ranks[1] + df / 2 - 1) * np.log(errors[0] / errors[1]), 0)
        return min((7 / 9 + np.sqrt(df) * ((chi / df) ** (1 / 3) - 1 + 2 / (9 * df))) ** 3, chi)

    def grow(self, rows, key, depth):
        node, n_features = Node(), len(self.features)
        if depth == self.p["max_depth"]:
            return node
        wanted = {None: n_features, "sqrt": int(n_features**0.5)}.get(self.p["max_features"])
        features = drawn_features(key, n_features, wanted or self.p["max_features"])
        if self.p["split_search"] == "gi":
            features.sort(key=lambda j: -self.interaction(j, rows))
        for j in features:
            statistic, test = self.best_on_feature(j, rows)
            if better(statistic, node.statistic):
                node = Node(test, j, statistic)
                if self.p["split_search"] == "gi":
                    break
        k = len(self.arms)
        if (
            node.test is None
            or stats.f.sf(node.statistic, k - 1, rows.sum() - 2 * k) > self.p["alpha"]
        ):
            return Node()
        sides = self.sides(node, rows)
        node.children = [self.grow(side, chain(key, i), depth + 1) for i, side in enumerate(sides)]
        return node

    def sides(self, node, rows, columns=None):
        left = node.test((columns or self.columns)[node.feature])
        return rows & left, rows & ~left

    def leaves(self, node, rows, columns=None):
        if not node.children:
            return [rows]
        pairs = zip(node.children, self.sides(node, rows, columns))
        return [leaf for child, side in pairs for leaf in self.leaves(child, side, columns)]

    def splits(self, node=None):
        node = node or self.root
        return (
            [node, *(one for child in node.children for one in self.splits(child))]
            if node.children
            else []
        )

    # Pruning.

    def metric(self):
        """M in the squared norm tau' M tau, and the contrasts C."""
        k = len(self.arms)
        eye = np.eye(k)
        contrasts = np.diff(eye, axis=0) if self.p["contrast"] == "sequential" else eye[1:] - eye[0]
        invariant = self.p["norm_type"] == "invariant"
        return np.linalg.inv(contrasts @ contrasts.T) if invariant else np.eye(k - 1), contrasts

    def product(self, a, b):
        return a @ self.metric()[0] @ b

    def v(self, rows, whole):
        metric, contrasts = self.metric()
        s2 = np.array([self.cell(rows, arm)[0] * self.cell(rows, arm)[4] for arm in self.arms])
        shares = np.array([np.mean(self.arm[whole] == arm) for arm in self.arms])
        return np.trace(metric @ contrasts @ np.diag(s2 / shares) @ contrasts.T)

    def set_gains(self, node, rows, whole):
        if node.children:
            left, right = self.sides(node, rows)
            d = self.effect(right) - self.effect(left)
            share = self.mass(left) * self.mass(right) / self.mass(rows) / self.mass(whole)
            cost = self.v(left, whole) + self.v(right, whole) - self.v(rows, whole)
            node.gain = (
                share * self.product(d, d) - (1 / whole.sum() + 1 / self.n_estimation) * cost
            )
            for child, side in zip(node.children, (left, right)):
                self.set_gains(child, side, whole)

    def emse(self, leaves, whole):
        terms = [
            self.mass(rows) / self.mass(whole) * self.product(self.effect(rows), self.effect(rows))
            - (1 / whole.sum() + 1 / self.n_estimation) * self.v(rows, whole)
            for rows in leaves
        ]
        return np.nansum(terms)

    def grid(self):
        self.set_gains(self.root, self.training, self.training)
        return [0, *sorted({node.gain for node in self.splits() if node.gain > 0}), np.inf]

    def collapsed(self, node, penalty):
        if not node.children or node.gain < penalty:
            return Node()
        children = [self.collapsed(child, penalty) for child in node.children]
        return Node(node.test, node.feature, node.statistic, children, node.gain)

    def folds(self):
        return [self.training & (self.fold == fold) for fold in range(self.p["cv_folds"])]

    def prune_fixed(self):
        trees = [self.collapsed(self.root, penalty) for penalty in self.grid()]
        scores = [
            sum(self.emse(self.leaves(tree, rows), rows) for rows in self.folds()) for tree in trees
        ]
        return trees[np.flatnonzero(np.array(scores) >= max(scores) - 1e-12)[-1]]

    def bottom_up(self, node, penalty):
        children = [self.bottom_up(child, penalty) for child in node.children]
        kept = Node(node.test, node.feature, node.statistic, children, node.gain)
        gains = [one.gain for one in self.splits(kept)]
        return kept if gains and sum(gains) > penalty * len(gains) else Node()

    def prune_refit(self):
        grid = self.grid()
        penalties = [0, *(np.sqrt(a * b) for a, b in itertools.pairwise(grid[1:])), np.inf]
        scores = np.zeros(len(penalties))
        for held in self.folds():
            grown_on = self.training & ~held
            tree = self.grow(grown_on, self.key, 0)
            self.set_gains(tree, grown_on, grown_on)
            for i, penalty in enumerate(penalties):
                for leaf in self.leaves(self.bottom_up(tree, penalty), self.training):
                    a = self.effect(leaf & grown_on) - self.effect(grown_on)
                    b = np.nan_to_num(self.product(a, self.effect(leaf & held) - self.effect(held)))
                    scores[i] += (
                        self.mass(leaf & held) / self.mass(held) * (2 * b - self.product(a, a))
                    )
        return self.bottom_up(
            self.root, penalties[np.flatnonzero(scores >= scores.max() - 1e-12)[-1]]
        )

    # Estimation.

    def estimate(self, rows, alpha):
        """(contrasts, 3): effect, lower, upper."""
        found = []
        for arm in self.arms[1:]:
            other = arm - 1 if self.p["contrast"] == "sequential" else 0
            n, mean, inverse, _, v = np.array([self.cell(rows, one) for one in (other, arm)]).T
            if n.min() < self.p["min_samples_leaf_est"]:
                found.append([np.nan] * 3)
                continue
            size = 1 / inverse
            is_normal = size.min().round(6) >= 30 or v.sum() == 0
            spread = stats.norm if is_normal else stats.t(v.sum() ** 2 / np.sum(v**2 / (size - 1)))
            margin = spread.ppf(1 - alpha / 2) * np.sqrt(v.sum())
            found.append(mean[1] - mean[0] + np.array([0, -margin, margin]))
        return np.array(found)

    def predict(self, frame, alpha=0.10):
        """Each row's leaf, and its (rows, contrasts, 3) effects and bounds."""
        masks = self.leaves(self.root, np.ones(len(frame), bool), self.read(frame))
        leaf = np.argmax(masks, axis=0)
        estimates = [self.estimate(rows, alpha) for rows in self.leaves(self.root, ~self.training)]
        return leaf, np.array(estimates)[leaf]
