"""The ensemble's tuned constants, each with its reason.

`python -m benchmarks accuracy.constants` refits the tuning designs with other values of each, and
docs/tuning.md has the result. Code reads them as `tuning.NAME`, so that it sees those values.
Limits that only guard the arithmetic stay beside their code.
"""

from typing import NamedTuple


class Effort(NamedTuple):
    """How long a search for terms goes on."""

    rounds_on_sample: int
    rounds_on_all: int
    least_gain: float
    """In t^2, for a round to be followed by another."""


# Rows

# Rounds on the driver's sample cost no job, and so many rows show most of the structure.
SAMPLE_ROWS = 150_000
# The Gram matrix only sets the direction of a Newton step, so it needs no more rows than these,
# nor more than one in so many.
ROWS_FOR_GRAM = 160_000
MOST_STRIDE = 24
# A residual is winsorised where it alone would move the mean by this many standard errors.
MOST_PULL_OF_A_ROW = 0.5
# Among clusters, a column that is the same for a whole cluster is far noisier than the others. So
# the dispersion is at most this multiple of the columns' 30th percentile.
MOST_DISPERSION = 1.5

# The nuisances

# An error in a nuisance only adds noise to the effect, so they get less effort than it does.
PROPENSITY_EFFORT = Effort(rounds_on_sample=5, rounds_on_all=1, least_gain=40)
BASELINE_EFFORT = Effort(rounds_on_sample=6, rounds_on_all=1, least_gain=40)
# Where the effect's variance is above this share of the noise's, it hides the baseline's detail.
# The baseline is then fitted again, without the effect and with more effort.
LOUD_EFFECT = 0.35
SECOND_BASELINE_EFFORT = Effort(rounds_on_sample=10, rounds_on_all=1, least_gain=15)
# An outcome that is never negative gets the log link above this skewness or this share of zeros.
SKEWED_OUTCOME = 1.0
MANY_ZEROS = 0.1
# Added to the relative variance, so that no row's weight rests on a very small prediction.
VARIANCE_FLOOR = 0.05
# The prior on the calibration slope, around 1. It keeps a weak propensity from being blown up.
CALIBRATION_SLOPE_SD = 0.25
# Under a link, a full Newton step overshoots. This is the most that one may move the linear
# predictor: in any row, and in one row of a hundred.
MOST_MOVE = 4.0
MOST_COMMON_MOVE = 2.0

# Basis functions

# A line is flat beyond so many standard deviations, or a few far rows would set its slope.
MOST_DEVIATIONS = 5.0
# Above this skewness an input also gets a line in its normal scores, which is much like a log.
SKEWED_INPUT = 0.8
# A curve is a sine series. The prior scale of its k-th sine is k^-SINE_DECAY, so it is smooth.
MOST_SINES = 12
SINE_DECAY = 1.5
# The share of the rank in a curve's axis, which gives more bends to where the rows are.
RANK_SHARE = 0.3
# A curve is flat over so many rows at each end, or it would bend to each of them.
FLAT_END_ROWS = 10
# A category's indicators come in groups of this many, so that one term cannot fill the columns.
LEVELS_PER_BASIS = 48
# Quantile bins are coarser than a large table can resolve, so a cut may fall inside one.
CUTS_PER_BIN = 3
# On each side of a threshold. Among fewer rows, one outlier can pass for a finding.
LEAST_ROWS_PER_SIDE = 20
# In t^2. A threshold that was fitted to fewer rows may fit these a little better by chance.
THRESHOLD_SLACK = 3.0

# The search

EFFECT_EFFORT = Effort(rounds_on_sample=14, rounds_on_all=7, least_gain=6)
# A round that gains little is still followed by another if so many parents have not been tried.
UNTRIED_PARENTS = 5
# A refit's time grows with the square of the columns, and its solution's with their cube.
MOST_COLUMNS = 400
MOST_NEW_COLUMNS = 100
# What screening keeps: inputs to search, and lines that stay in the model however weak.
MOST_INPUTS = 512
MOST_LINES = 160
# What moves the outcome often moves the effect, so this many of an earlier fit's terms are tried.
MOST_HINTS = 40
# A search's time and bytes: parents, how often it reads a row, and histograms of 4 kB.
MOST_PARENTS = 64
MOST_VISITS = 16
MOST_HISTOGRAMS = 1800
# A candidate needs this inclusion probability. An input gets few, as they may all be one finding.
LEAST_CANDIDATE_INCLUSION = 0.01
CANDIDATES_PER_INPUT = 5
# Log odds. Under the first, a factor may add nothing, and its term is also tried without it. The
# second is the place among the candidates that such a simpler or rival form gets.
SURE_LOG_ODDS = 10.0
RIVAL_LOG_ODDS = 2.0
# Above both, a term is selected: it becomes a parent, and makes its like more probable.
SELECTED_INCLUSION = 0.3
SELECTED_T2 = 5.0
# Under either, a term is dropped to make room.
DROPPED_INCLUSION = 0.02
DROPPED_T2 = 0.5

# The prior

# Negative log prior odds, for each further factor of a product beyond the choice of it.
PENALTY_PER_FACTOR = 1.0
# A gentle threshold can pass for a line, which should then win.
PENALTY_PER_THRESHOLD = 0.3
# Most treatments multiply a rate, so before the data that is more likely than not.
PENALTY_FOR_MULTIPLYING = -0.7
# Before the data, one term in so many reuses a part of a stronger one.
REUSE = 2.0
# The t^2 of the narrowest slab, for a line alone and for any other term. Any less could not be
# told from the spike.
NARROWEST_FOR_LINES = 1.5
NARROWEST_FOR_OTHERS = 5.0
# Each slab is this much less probable than the next narrower one: large effects are rare.
SLAB_DECAY = 0.75
# How many terms' worth the default prior is, against what a family shows: on whether a term is
# present, and on its slab.
PSEUDO_TERMS_FOR_INCLUSION = 0.5
PSEUDO_TERMS_FOR_SLABS = 3.0
# Terms that overlap need a few sweeps to settle which of them explains what.
SWEEPS = 4

# The forests

# Few inputs in few bins keep the histograms small.
FOREST_FEATURES = 30
FOREST_BINS = 64
# What the terms leave is faint, so trees are shallow and leaves large.
FOREST_DEPTH = 4
LEAST_LEAF_SHARE = 1 / 2000
# A small table can afford more trees: up to TREE_ROWS rows over all of them.
FEWEST_TREES = 24
MOST_TREES = 120
TREE_ROWS = 4_000_000
# Of the inputs, at each node. Drawing them makes the trees differ.
SHARE_DRAWN = 0.7
# The inputs that a node draws, times the arms, summed over the rounds; half as many with weights.
# A forest's work grows with that product on any engine. Two arms without weights never reach it.
MOST_DRAWS = 237
# A round is followed by another if it adds this much t^2, and this share to the earlier ones'.
MOST_FORESTS = 3
LEAST_FOREST_GAIN = 4.0
LEAST_FOREST_GROWTH = 0.1
# The terms were shrunk already, so the prior on their stacking weight is 1, with this error.
TERMS_WEIGHT_SD = 0.15
# The forests keep the share of their t^2 that lies above this, as chance gives about as much.
FOREST_GAIN_BY_CHANCE = 2.0

# The intervals. Variances are in units of the average effect's, so they read as t^2.

# The covariance counts the disagreement between a term's spike and slabs this many times.
MIXTURE_VARIANCE_FACTOR = 2.0
# A threshold that seems more uncertain than this stands in for a smooth rise, and counts for less.
MOST_THRESHOLD_VARIANCE = 8.0
# The variance of what was missed: the least, and more for each selected term by its negative log
# prior odds. A term above STRONG_T2 does not suggest that others were just missed.
LEAST_MISSED = 10.0
MISSED_PER_PENALTY = 1.7
STRONG_T2 = 200.0
# The share of that variance that is spread evenly; the rest goes where least is known. It is read
# in scoring, so another value needs another file format.
MISSED_EVENLY = 0.2
