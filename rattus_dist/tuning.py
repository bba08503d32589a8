"""The ensemble's tuned constants, each with its reason.

`python -m benchmarks accuracy.constants` refits the tuning designs with other values of each, as
docs/internals.md says. Code reads them as `tuning.NAME`, so that it sees those values.
Limits that only guard the arithmetic stay beside their code.
"""

from typing import NamedTuple


class Effort(NamedTuple):
    """How long a search for terms goes on."""

    rounds_on_sample: int
    rounds_on_all: int
    least_gain: float
    """In t^2, for a round to be followed by another."""
    least_share: float = 0.0
    """Of all gains so far, up to a quarter of the rows, if that is more."""
    new_columns: int = 100
    """In a round. With none, the fit has only lines."""


# Rows

# Rounds on the driver's sample cost no job, and so many rows show most of the structure.
SAMPLE_ROWS = 150_000
# The Gram matrix only sets the direction of a Newton step, so it needs no more rows than these,
# nor more than one in so many.
ROWS_FOR_GRAM = 160_000
MOST_STRIDE = 24
# Where rounds on all rows follow, those on the sample are only a start, and can do with less.
STRIDE_FOR_A_START = 4
# A step is made again from more rows if its t^2 is above this multiple of the expected, plus this.
# From twice the expected the steps diverge, and small ones are mostly noise.
MOST_OVERSHOOT = (1.4, 200.0)
# They also leave the workers idle. So for a table of so many samples or more, the sample is cut to
# so many values, or to half.
SAMPLES_IN_A_LARGE_TABLE = 4
VALUES_FOR_A_START = 7_500_000
# A residual is winsorised where it alone would move the mean by this many standard errors.
MOST_PULL_OF_A_ROW = 0.5
# The most extreme predictions, at each end, do not count as fitted in the sandwich.
UNUSUAL_SHARE = 0.01
# That begins, and is complete, at these ratios of the residuals' standard deviation to their mean
# magnitude. A normal law has 1.25.
HEAVY_TAILS = (1.45, 1.8)
# The t^2 at which the search's findings are decided, and so where their tails must be right.
DECISIVE_T2 = 30.0
# Beyond so many rows, each tenfold more buys a round, and each sixteenfold doubles the columns.
ROWS_TO_OUTGROW = 3_000_000
# From so many rows on, a step with this t^2 has more error from its bin's width than from noise.
# The table is then binned again, which adds a third to the fit.
ROWS_FOR_FINER_BINS = 10_000_000
T2_FOR_FINER_BINS = 20_000
# Among clusters, a column that is the same for a whole cluster is far noisier than the others. So
# the dispersion is at most this multiple of the columns' 30th percentile.
MOST_DISPERSION = 1.5

# The nuisances

# In an experiment, an error in the baseline only adds noise. If the features chose the treatment,
# errors in the nuisances add bias.
BASELINE_EFFORT = Effort(6, rounds_on_all=1, least_gain=40, least_share=0.1, new_columns=40)
UNBIASING_EFFORT = Effort(6, rounds_on_all=1, least_gain=40)
# Where the effect's variance is above this share of the noise's, it hides the baseline's detail.
# The baseline is then fitted again, without the effect and with more effort.
LOUD_EFFECT = 0.35
SECOND_BASELINE_EFFORT = Effort(10, rounds_on_all=1, least_gain=15)
# Above this share it may pass for unequal noise, which is then fitted again without it.
AUDIBLE_EFFECT = 0.05
# The identity and the log link are each tried briefly, and the one with the smaller held-out error
# wins. Skewness gives either a start of up to LINK_EVIDENCE standard errors, since an error that
# is mostly a few large amounts decides nothing. Under LEAST_SKEWNESS the log is not tried.
LINK_EFFORT = Effort(3, rounds_on_all=0, least_gain=40, new_columns=0)
ROWS_FOR_LINK = 3000
LINK_EVIDENCE = 2.5
LEAST_SKEWNESS = 0.4
# A censored time's score errs only by the product of its two hazards' errors, so both may be rough.
HAZARD_EFFORT = Effort(3, rounds_on_all=0, least_gain=40, least_share=0.1, new_columns=30)
ROWS_FOR_HAZARDS = 30_000
# Rough weights gain nearly as much as exact ones.
VARIANCE_EFFORT = Effort(2, rounds_on_all=0, least_gain=40, new_columns=20)
ROWS_FOR_VARIANCE = 5000
# Added to the fitted variance, over its average, so that the quietest rows do not decide for all.
LEAST_VARIANCE = 0.1
# What the baseline left is winsorised at so many of the row's own standard deviations, or where it
# alone would move the mean by so many standard errors, whichever is further.
LEAST_OUTLIER = 4.0
MOST_PULL_OF_AN_OUTCOME = 1 / 40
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
# Weak evidence leaves only the first few, which cost less. The others must add this log evidence.
COARSE_SINES = 4
EVIDENCE_OF_DETAIL = 1.0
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

# The search

EFFECT_EFFORT = Effort(14, rounds_on_all=7, least_gain=6, least_share=0.01, new_columns=60)
# A round that gains little is still followed by another if so many parents have not been tried.
UNTRIED_PARENTS = 5
# A refit's time grows with the square of the columns, and its solution's with their cube.
MOST_COLUMNS = 400
# What screening keeps: inputs to search, and lines that stay in the model however weak.
MOST_INPUTS = 512
MOST_LINES = 160
# If this share of those lines seem real, as many again are added.
DENSE_LINES = 0.3
# A long category is encoded if its levels' variance is so many standard errors above 0.
LEAST_Z_OF_LEVELS = 1.5
# Its levels with this share of the rows are also searched, as those of any category are.
LEAST_SHARE_OF_A_LEVEL = 0.01
# The baseline tries so many crossings of two features, at a pass of 5 MB each. One is tried if the
# features' products explain this share of the noise, and kept if its encoding does.
MOST_CROSSINGS = 3
LEAST_SHARE_OF_A_CROSSING = 0.05
# What moves the outcome often moves the effect, so this many of an earlier fit's terms are tried.
MOST_HINTS = 20
# A search's time and bytes: parents, how often it reads a row, and histograms of 4 kB.
MOST_PARENTS = 64
MOST_VISITS = 16
MOST_HISTOGRAMS = 1800
# A table that fits in the sample sends its histograms nowhere, so it can have more.
MOST_HISTOGRAMS_IN_MEMORY = 5400
# A new term mostly multiplies inputs that the model has already. So beyond so many inputs, a search
# spends these shares of its budget on all of them, and on those alone.
WIDE_TABLE = 40
SHARES_OF_A_WIDE_SEARCH = (0.4, 0.3)
# A candidate needs this inclusion probability.
LEAST_CANDIDATE_INCLUSION = 0.01
# Under this log evidence a threshold seldom reaches that, and is not tested.
LEAST_EVIDENCE_OF_A_CUT = 2.5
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
# Terms stop being tried times the rate once their t^2, plus the second figure, is under this share.
IDLE_ROOT = (0.2, 30.0)
# Of the residuals' standard deviation, how far a term usually moves its own rows. Without it, a
# term of a few rows could be of any size.
USUAL_EFFECT = 0.5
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
SWEEPS = 3

# Projections

# Pairs are tried among so many of the most important features, and directions among so many.
MOST_PAIRED = 8
MOST_PROJECTED = 64
# Of slopes, and again of curvature. Each costs a lookup for each of its features in every pass.
MOST_PROJECTIONS = 4
# A false find costs only a second search, so the bar for the residuals' lack of fit is low.
LEAST_Z_OF_A_PROJECTION = 3.5
# The second search must then gain this much log evidence for each weight that it uses.
PENALTY_PER_WEIGHT = 1.0
# Over the largest that noise gives: a direction's whole curvature, and what the terms left of it.
LEAST_CURVATURE = 1.1
LEAST_CURVATURE_LEFT = 0.7

# The soft forest

# Its pass takes time with the square of its splits, and few rows cannot tell many apart.
MOST_SOFT_SPLITS = 400
ROWS_PER_SOFT_SPLIT = 20
# The ridge leaves few degrees of freedom, so its Gram matrix needs few rows.
ROWS_FOR_SOFT_GRAM = 2000
# The shares of its splits that have no, one and two others above them.
SOFT_ORDERS = (0.25, 0.41, 0.34)
# Splits under one node share its lookups.
SPLITS_PER_NODE = 3
# A split's steepness, in normal scores: its median, and its log's standard deviation.
SOFT_SLOPE = 1.0
SOFT_SLOPE_SD = 0.5
# The share of the splits whose input is drawn without regard to its importance.
DRAWN_EVENLY = 0.25
# A term with this t^2 would be found on any rows. It is in both fits, and its search cost nothing.
STRONG_T2 = 150.0
# The degrees of freedom that a weaker one cost, for each unit of its penalty.
DF_PER_PENALTY = 0.8
# The prior on the soft forest's weight: its mean, and its worth as a t^2 of disagreement.
SOFT_WEIGHT_PRIOR = (0.3, 6.0)
# A ridge that keeps so many degrees of freedom may have fitted only noise. Its weight is halved.
SOFT_DF_BY_CHANCE = 9.0
# With less weight it is not worth its time in scoring.
LEAST_SOFT_WEIGHT = 0.05
# A large table whose search cost fewer degrees of freedom has a simple effect, and saves the pass.
LEAST_SEARCH_DF = 12.0
# An effect may lie beyond those of the sample by this share of their range: as a rule, and under
# the log link, whose largest values grow fast with the rows.
MOST_BEYOND = (0.1, 1.0)

# The terms' weight

# The terms were shrunk already, so the prior on their stacking weight is 1, with this error.
TERMS_WEIGHT_SD = 0.15
# At a doubtful t^2 the terms keep half their weight. It rises from the first figure to the second
# as an arm's events fall under FEW_EVENTS. Those are its rows over the residuals' kurtosis.
DOUBTFUL_T2 = (2.0, 40.0)
FEW_EVENTS = 60
# At this t^2 of the average effect, half of what winsorising hid of it is put back. Under it, the
# noise of the large amounts would do more harm than their absence.
T2_TO_RESTORE = 12.0

# The intervals. Variances are in units of the average effect's, so they read as t^2.

# A threshold that seems more uncertain than this stands in for a smooth rise, and counts for less.
MOST_THRESHOLD_VARIANCE = 8.0
# An effect that takes many degrees of freedom has more detail that was too faint to find. This is
# its t^2 for each of them, which holds 90% of the rows of the tuning tables and designs.
MISSED_PER_DF = 2.35
# A search that found little has not shown that there is little. So many are added, and half of
# them where the terms have this t^2.
UNSEEN_DF, T2_OF_A_FINDING = 10.0, 30.0
# A search that cost more may have left much behind, enough for like rows' residuals to show it.
# What they share is added, times the second figure.
DF_OF_A_RICH_EFFECT, MISSED_PER_SHARED = 30.0, 0.7
# The share of what was missed that follows the noise. The rest goes where least is known.
MISSED_EVENLY = 0.7

# Doses

# A policy picks among about so many. Near its best dose a gain is flat, so more would add little.
DOSE_CHOICES = 16
# Each needs so many rows at or near it, and this share of all.
LEAST_ROWS_OF_A_DOSE = 10
LEAST_SHARE_OF_A_DOSE = 0.005
# A row has support where like rows got a dose at least this share as often as all rows did. That is
# what the default trim asks of two even arms.
LEAST_RELATIVE_CHANCE = 0.1
# A curve is a sum of so many functions, and of two more beyond each of these numbers of rows.
DOSE_FUNCTIONS = 6
ROWS_FOR_MORE_BENDS = (100_000, 5_000_000)
# So many mixes of them follow the features. Each costs a search what an arm does.
VARYING_FUNCTIONS = 3
# The line is searched beside them, unless its correlation with the first is above this.
MOST_LIKENESS_TO_A_LINE = 0.97
# Before the data, each function varies between rows by this share of the one before it.
BEND_DECAY = 0.3
# Negative log prior odds that all rows share the first mix, and each of the others.
PENALTY_FOR_A_SLOPE = 1.0
PENALTY_FOR_A_BEND = 2.0
# The same for the average curve, with each share's prior chance. At 0 it is straight.
DECAYS_OF_AN_AVERAGE = {0.0: 0.4, 0.05: 0.15, 0.15: 0.2, 0.35: 0.2, 0.7: 0.05}
# The average curve has a function from this t^2 on. Its band allows for so many after the last.
T2_OF_A_BEND = 6.0
BENDS_BEYOND = 2
# A chosen dose's average is partly carried over by the terms, whose error its residuals miss.
# Without this factor, errors on the tuning designs are 1.2 standard errors.
BAND_IF_CHOSEN = 1.15
# Of the information on a function, added to that on how its correction differs between rows.
MODIFIER_RIDGE = 0.02
# A factor on what was missed, for each varying mix and for each of the others.
MISSED_BY_FUNCTION = (1.1, 0.32, 0.16, 0.025)
# Where doses were chosen, each row shows only part of its curve, so less of what was missed shows.
MISSED_IF_CHOSEN = 1.8
# A chosen dose's functions are mostly curves in its score, which need few rows and rounds.
DOSE_FUNCTION_EFFORT = Effort(3, rounds_on_all=0, least_gain=40)
ROWS_FOR_DOSE_FUNCTIONS = 50_000
# In standard errors. The worst of about a hundred pairs of doses seldom reaches it by chance.
Z_AGAINST_MONOTONE = 4.0

# What the nuisances missed, of arms or of doses

# A row's neighbours are so many on each side, in each of so many sorts. They cost little.
NEIGHBOURS_IN_A_SORT, NEIGHBOUR_SORTS = 2, 6
# Of what the nuisances missed: the share that equal rows have in common, that of the nearest
# others, and over what part of the usual distance it falls by e. From five tuning tables.
SHARED_DETAIL = (0.8, 0.33, 0.25)
# How far those tables' own shares lie from these, and so how far a correction may be off.
SHARED_DETAIL_SD = 0.3
# Before the data: the usual size of the correlation between what the two missed.
CONFOUNDING_CORRELATION = 0.7
# The standard errors of what neighbours share that are put down to chance: of the outcome's
# variance, and of its covariance with the treatment. With fewer, a rule that can be learnt gets a
# correction that doubles the average's error.
SHARED_BY_CHANCE = (2.0, 3.0)

# Several outcomes, and take-up

# An outcome lends its effect if the held-out t^2 of that is above this, and above the borrower's.
LEAST_T2_TO_LEND = 10.0
# The prior odds that one effect varies as another does: not at all, in proportion to their
# averages, or by any multiple. And how far the second may be off, as a share of it.
ODDS_OF_A_LOAN = (0.4, 0.4, 0.2)
SD_OF_A_PROPORTION = 0.3
# A less probable loan is not taken, which spares every prediction a second model.
LEAST_CHANCE_OF_A_LOAN = 0.25
