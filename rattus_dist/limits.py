"""Sizes beyond which a fit is refused, or below which it shows nothing."""

MAX_ARMS = 32
MAX_OUTCOMES = 16
MAX_DEPTH = 30
MAX_FEATURES = 10_000
MAX_LEVELS = 2**20
MAX_TREES = 10_000
MAX_GRAM_TREES = 4_000
MAX_NODES = 2**24
# A tree fitted with clusters keeps two thousand cells per node and arm.
MAX_CLUSTERED_NODES = 2**13
# A model names no level, and keeps no extreme, that rests on fewer rows.
MIN_ROWS_TO_SHOW = 10
MAX_STRATUM_CELLS = 2**23
# Under a budget, offers beyond these tie. A float32 holds them in every database.
GAINS_PER_COST = (1e-30, 2.0**100)
# The gain per cost of an action that was drawn.
FIRST_IN_LINE = GAINS_PER_COST[1]
# Of the rows of a list, and of any one row's chance.
MOST_EXPLORED = 0.5
# Over all of a policy's limits, where each group counts as one.
MAX_LIMITS = 1000
DRAW_MODULUS = 2**31 - 1
# By action, what a row's lot is multiplied by for its jitter.
JITTER_FACTORS = tuple(pow(48271, 3 + action, DRAW_MODULUS) for action in range(MAX_ARMS))
