"""The search for terms: its priors, its screening and its score tests."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from rattus_dist import tuning
from rattus_dist.kernels.blocks import Block
from rattus_dist.regression.empirical_bayes import SLAB_VARIANCES, default_slab_weights
from rattus_dist.regression.inputs import Input, shares_of
from rattus_dist.regression.learner import Response, learn
from rattus_dist.regression.parents import Search
from rattus_dist.regression.prior_odds import PriorOdds
from rattus_dist.regression.problem import Problem
from rattus_dist.regression.rows import Rows
from rattus_dist.regression.score_tests import Candidates
from rattus_dist.regression.screening import hinted, screened
from rattus_dist.regression.terms import Parent, Term, selected


def table(n_inputs, n=20_000, n_values=50, seed=0):
    random = np.random.default_rng(seed)
    codes = random.integers(1, 1 + n_values, (n_inputs, n), np.uint8)
    inputs = {j: Input(j, shares_of(own), np.arange(256.0)) for j, own in enumerate(codes)}
    return codes, inputs, random.normal(size=n)


def histograms(codes, y, parent=1.0):
    parent = parent * np.ones(len(y))
    return np.array(
        [[np.bincount(own, one, 256) for own in codes] for one in (parent * y, parent**2)]
    )


def found_term(*bases, t2=100.0):
    slabs = np.eye(len(SLAB_VARIANCES))[0]
    return Term((), bases, slab_probabilities=slabs, inclusion_probability=1.0, t2=t2)


def test_a_penalty_is_the_log_of_the_number_of_like_terms():
    inputs = table(40, 2000)[1]
    prior, (a, b, c) = PriorOdds(inputs.values(), []), (inputs[j].lines[0] for j in range(3))
    assert prior.penalty_of([a]) == pytest.approx(math.log(40))
    extra = tuning.PENALTY_PER_FACTOR
    assert prior.penalty_of([a, b]) == pytest.approx(math.log(40**2 / 2) + extra)
    assert prior.penalty_of([a, b, c]) == pytest.approx(math.log(40**3 / 6) + 2 * extra)


def test_a_term_is_more_probable_for_a_stronger_relation_and_not_for_a_weaker():
    inputs = table(40, 2000)[1]
    a, b = (inputs[j].lines[0] for j in range(2))
    alone = PriorOdds(inputs.values(), []).penalty_of([a, b])
    for t2, is_helped in ((50.0, True), (500.0, False)):
        product = found_term(a, b, t2=t2)
        PriorOdds(inputs.values(), []).assign([product, found_term(a)])
        assert product.penalty < alone - 1 if is_helped else product.penalty == alone
    assert PriorOdds(inputs.values(), [found_term(a, b)]).penalty_of([b, a]) < alone - 4


def test_screening_keeps_the_inputs_that_matter_and_those_of_the_hints(monkeypatch):
    monkeypatch.setattr(tuning, "MOST_INPUTS", 4)
    monkeypatch.setattr(tuning, "MOST_LINES", 2)
    codes, inputs, noise = table(60)
    y = noise + 0.02 * codes[7] + 0.4 * (codes[31] > 40) + 0.2 * (np.abs(codes[50] - 25.0) > 12)
    hint = found_term(inputs[12].lines[0])
    kept, lines = screened(inputs, [()], [], [hint], lambda: [histograms(codes, y - y.mean())])
    terms = lines + hinted(kept, [()], [hint])
    assert list(kept) == [7, 12, 31, 50]
    assert [(one.bases[0].input, one.stays) for one in terms] == [
        (7, True),
        (31, True),
        (12, False),
    ]


@pytest.mark.parametrize("slope", [0.0, 0.03, 0.1])
def test_a_lines_log_odds_are_its_prior_and_its_bayes_factor(slope, monkeypatch):
    monkeypatch.setattr(tuning, "LEAST_ROWS_PER_SIDE", 12_000)  # So no threshold is tried.
    monkeypatch.setattr(tuning, "LEAST_CANDIDATE_INCLUSION", -1.0)
    codes, inputs, noise = table(10, n_values=2)
    x = codes[3] - codes[3].mean()
    y = noise + slope * x
    candidates = Candidates(inputs, [], PriorOdds(inputs.values(), []), {(): 1.0})
    candidates.test(Search([Parent(())], list(inputs)), [histograms(codes, y)])
    t, spread = x @ y / np.sqrt(x @ x), np.sqrt(1 + tuning.NARROWEST_FOR_LINES * SLAB_VARIANCES)
    prior = tuning.PSEUDO_TERMS_FOR_INCLUSION / 10 * default_slab_weights()
    expected = np.log(prior) + stats.norm.logpdf(t, scale=spread) - stats.norm.logpdf(t)
    assert candidates._found[3][0] == pytest.approx(expected.max(), abs=1e-4)


def problem_of(codes, inputs, y):
    keys = np.random.default_rng(1).integers(0, 2**64, len(y), np.uint64)
    block = Block(codes, np.zeros(len(y), np.uint8), y, np.empty(0), keys, np.zeros(1, np.uint64))
    return Problem("", Rows(block, None, 1), "identity", 1, 0, np.uint64(1), 1, [*inputs.values()])


def fitted(codes, inputs, y):
    return learn(problem_of(codes, inputs, y), Response("", "identity", tuning.EFFECT_EFFORT))


def test_the_search_finds_a_segment_and_a_product():
    codes, inputs, noise = table(20)
    segment = (codes[2] > 30) & (codes[5] <= 20) & (codes[9] > 15)
    truth = 0.8 * segment + (codes[11] - 25.5) * (codes[14] - 25.5) / 1000
    fit = fitted(codes, inputs, truth + noise)
    strongest = sorted(selected(fit.terms), key=lambda term: -term.t2)[:2]
    assert sorted(sorted((one.input, one.kind) for one in term.bases) for term in strongest) == [
        [(2, "threshold"), (5, "threshold"), (9, "threshold")],
        [(11, "line"), (14, "line")],
    ]
    found = fit.solution(lambda _: np.ones(1)).predictor.values(codes)[0]
    assert np.sqrt(np.mean((found - truth) ** 2)) < 0.035


@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_next_to_nothing_in_noise(seed):
    codes, inputs, noise = table(20, 5000, seed=seed)
    found = fitted(codes, inputs, noise).solution(lambda _: np.ones(1)).predictor.values(codes)[0]
    assert_allclose(found.std(), 0, atol=2.5 / 5000**0.5)
