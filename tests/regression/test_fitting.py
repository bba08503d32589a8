"""Each of the regression's sums and posteriors against a slow, plain version."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from rattus_dist.engines.passes import resident_blocks
from rattus_dist.inference import links
from rattus_dist.kernels.blocks import Block
from rattus_dist.kernels.draws import FOLD_GROUPS, draw_groups, folds_of
from rattus_dist.kernels.products import Products, sum_of_products
from rattus_dist.regression.basis import CONSTANT, Basis, Place
from rattus_dist.regression.empirical_bayes import SLAB_VARIANCES, default_slab_weights
from rattus_dist.regression.histograms import ScoreHistograms
from rattus_dist.regression.inputs import Input
from rattus_dist.regression.irls import WorkingResiduals
from rattus_dist.regression.normal_equations import Gram, normal_equations
from rattus_dist.regression.spike_and_slab import narrowest_slab, posterior_of
from rattus_dist.regression.terms import Term
from rattus_dist.regression.thresholds import Thresholds

SEED = np.uint64(5)


def problem(n=20_000, seed=0):
    """Weighted rows, products of up to three random tables, and those products in NumPy."""
    random = np.random.default_rng(seed)
    codes = random.integers(0, 256, (4, n), np.uint8)
    factors = [(j % 4, random.uniform(-1, 1, 256).astype(np.float32)) for j in range(7)]
    products = [[factors[k] for k in some] for some in ([], [0], [1], [0, 2], [0, 6], [3, 4, 5])]
    plain = np.ones((n, len(products)))
    for column, product in zip(plain.T, products):
        for j, table in product:
            column *= table[codes[j]]
    y = plain @ random.normal(size=len(products)) + random.normal(size=n)
    keys, arm = random.integers(0, 2**64, n, np.uint64), np.zeros(n, np.uint8)
    block = Block(codes, arm, y, random.uniform(0.2, 2, n), keys, np.zeros(1, np.uint64))
    return block, products, plain


def nothing(block):
    return WorkingResiduals(Products.from_factors([]), "identity", 2.0, len(block)).scaled_for(
        block, 0
    )


@pytest.mark.parametrize("seed", range(3))
def test_products_are_the_plain_ones(seed):
    block, products, plain = problem(3000, seed)
    columns, coefficients = Products.from_factors(products), np.arange(6.0) - 2
    assert_allclose(columns.columns(block.values).T, plain, 1e-12)
    found = sum_of_products(columns.collapsed(coefficients), block.values)
    assert_allclose(found, plain @ coefficients, atol=1e-12)


def test_the_equations_are_those_of_weighted_least_squares():
    block, products, plain = problem()
    blocks, columns = resident_blocks(block, 2), Products.from_factors(products)
    equations = normal_equations(blocks, columns, nothing(block), SEED, "")
    expected = sm.WLS(block.outcome, plain, block.weight).fit(cov_type="HC0")
    found = np.linalg.solve(*equations.whole)
    assert_allclose(found, expected.params, atol=1e-5)
    for fold, without in enumerate(equations.without_folds()):
        rows = folds_of(block.key, SEED) != fold
        own = sm.WLS(block.outcome[rows], plain[rows], block.weight[rows]).fit()
        assert_allclose(np.linalg.solve(*without), own.params, atol=1e-5)

    left = replace(nothing(block), predictor=columns.collapsed(found))
    precision = normal_equations(blocks, columns, left, SEED, "").whole[0]
    assert_allclose(np.sqrt(np.linalg.inv(precision).diagonal()), expected.bse, 0.08)


def test_fits_from_a_stride_of_the_rows_reach_the_same_solution():
    block, products, plain = problem()
    blocks, columns, found = resident_blocks(block, 2), Products.from_factors(products), np.zeros(6)
    for _ in range(6):
        left = replace(nothing(block), predictor=columns.collapsed(found))
        found = found + np.linalg.solve(*normal_equations(blocks, columns, left, SEED, "", 5).whole)
    assert_allclose(found, sm.WLS(block.outcome, plain, block.weight).fit().params, atol=1e-4)


@pytest.mark.parametrize(
    ("link", "family"),
    [("logit", sm.families.Binomial()), ("log", sm.families.Tweedie(var_power=1.5))],
)
def test_repeated_fits_through_a_link_are_a_glm(link, family, monkeypatch):
    monkeypatch.setattr(links, "_LEAST_AMOUNT", 0.0)
    block, products, plain = problem()
    y = 1.0 * (block.outcome > 0) if link == "logit" else np.exp(block.outcome / 3)
    block, columns, found = replace(block, outcome=y), Products.from_factors(products), np.zeros(6)
    for _ in range(8):
        left = WorkingResiduals(columns.collapsed(found), link, 2.0, len(y)).scaled_for(block, 0)
        equations = normal_equations(resident_blocks(block, 1), columns, left, SEED, "")
        found = found + np.linalg.solve(*equations.whole)
    assert_allclose(
        found, sm.GLM(y, plain, family, var_weights=block.weight).fit().params, atol=1e-4
    )


@pytest.mark.parametrize("stride", [1, 3])
def test_the_sums_do_not_depend_on_order_or_cuts(stride):
    block, products, _ = problem()
    gram, found = Gram(Products.from_factors(products), nothing(block), SEED, stride), []
    for n_parts in (1, 7):
        total = np.zeros(gram.shape, np.int64)
        for rows in np.array_split(np.random.default_rng(n_parts).permutation(len(block)), n_parts):
            gram.add(block.take(rows), total)
        found.append(gram.sums(total))
    for one, other in zip(*found):
        assert_array_equal(one, other)


def test_a_scan_is_a_histogram_for_each_parent():
    block, products, plain = problem()
    residuals, inputs = nothing(block), [[0, 1, 2, 3, 1]] * 5 + [[2]]
    scan = ScoreHistograms(products, inputs, residuals)
    total = resident_blocks(block, 2).total(scan, "")
    histograms = [scan.of_parent(total, k, 1.0) for k in range(len(products))]
    for parent, own, (scores, information) in zip(plain.T, inputs, histograms):
        weight = block.weight * parent / residuals.sd**2
        for k, codes in enumerate(block.values[own]):
            assert_allclose(scores[k], np.bincount(codes, weight * block.outcome), atol=1e-6)
            assert_allclose(information[k], np.bincount(codes, weight * parent), atol=1e-6)


def test_the_links_are_the_usual_ones():
    values = np.linspace(-9, 7, 200)
    assert_allclose(links.inverse("log", values), np.exp(values), 1e-5)
    assert_allclose(links.inverse("logit", values), special.expit(values), 1e-5)


@pytest.mark.parametrize("usual", [np.inf, 0.02])
@pytest.mark.parametrize("t", [0.5, 2, 3.5, 10])
def test_a_lone_term_gets_its_posterior_mean(t, usual):
    line, information = Basis.from_tables(Place(0, "line"), np.linspace(-1, 1, 256)), 400.0
    estimate, penalty = t / information**0.5, np.log(20)
    variances = SLAB_VARIANCES * narrowest_slab(line, True) / information
    chance = 0.5 / (20 + 0.5)
    real = (
        chance
        * default_slab_weights()
        * (1 + variances / usual) ** -4
        * stats.norm.pdf(estimate, scale=np.sqrt(variances + 1 / information))
    )
    absent = (1 - chance) * stats.norm.pdf(estimate, scale=information**-0.5)
    expected = real @ (variances / (variances + 1 / information)) / (real.sum() + absent) * estimate
    found = posterior_of(
        [Term((), (line,), penalty, usual_variance=usual)],
        np.array([[information]]),
        np.array([information * estimate]),
        np.ones(1),
        4,
    )
    assert found.coefficients[0] == pytest.approx(expected, rel=0.01)
    assert found.slab_probabilities.sum() == pytest.approx(
        real.sum() / (real.sum() + absent), rel=0.01
    )


def test_strong_terms_are_least_squares_and_a_copy_of_one_adds_nothing():
    block, _, plain = problem()
    y, plain = block.outcome + 5 * plain.sum(axis=1), np.column_stack([plain, plain[:, 1]])
    terms = [Term((), (CONSTANT,), 3.0) for _ in plain.T]
    found = posterior_of(terms, plain.T @ plain, plain.T @ y, np.ones(7), 4)
    expected = sm.OLS(y, plain[:, :6]).fit()
    assert np.abs(plain @ found.coefficients - expected.fittedvalues).max() < 0.03


def test_a_threshold_is_the_average_over_its_cuts():
    random, codes = np.random.default_rng(0), np.arange(1, 11)
    information, scores = np.zeros((2, 256))
    information[codes] = 30
    scores[codes] = 30 * 0.4 * (codes <= 4) + 30**0.5 * random.normal(size=10)
    thresholds = Thresholds([Input(0, information / 300, np.arange(256.0))])
    threshold = thresholds.best(scores[None], information[None], 0)[0]
    sides = np.array([codes <= cut for cut in codes[:-1]], float)
    centred = sides - sides.mean(axis=1, keepdims=True)
    chances = special.softmax(
        (centred @ scores[codes]) ** 2 / (centred**2 @ information[codes]) / 2
    )
    assert_allclose(threshold.tables[0, codes], chances @ sides, atol=1 / 256)


def test_a_column_that_the_stride_misses_takes_no_wild_step():
    block, products, _ = problem()
    missed = draw_groups(block.key, SEED, FOLD_GROUPS * 5) % 5 != 0
    block.values[3] = np.where(missed & (np.arange(len(block)) < 200), 1, 0)
    columns = Products.from_factors([*products[:3], [(3, np.eye(256)[1])]])
    equations = normal_equations(resident_blocks(block, 1), columns, nothing(block), SEED, "", 5)
    assert np.abs(np.linalg.solve(*equations.whole)).max() < 3 * block.outcome.std()


def test_a_flag_has_the_same_size_however_rare_it_is():
    for share in (1e-4, 0.5):
        flag = Basis.from_tables(Place(0, "threshold"), np.eye(256)[1])
        assert Input(0, np.array([0, share, 1 - share, *[0] * 253]), None).size(flag) == 1


def test_a_threshold_of_levels_is_the_average_over_cuts_in_the_order_of_their_means():
    codes, means = np.array([5, 2, 9, 7]), np.array([-0.3, -0.1, 0.2, 0.3])
    information, scores = np.zeros((2, 256))
    information[codes], scores[codes] = 30, 30 * means
    found = Thresholds([Input(0, information / 120, None)]).best(scores[None], information[None], 0)
    sides = np.tril(np.ones((3, 4)))
    centred = sides - sides.mean(axis=1, keepdims=True)
    t2 = (centred @ scores[codes]) ** 2 / (centred**2 @ information[codes])
    chances = special.softmax(t2 / 2 - np.log(special.comb(4, [1, 2, 3])))
    assert_allclose(found[0].tables[0, codes], chances @ sides, atol=1 / 256)
