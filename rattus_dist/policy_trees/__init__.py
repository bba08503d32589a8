"""The short rule with the largest net gain on the AIPW scores.

Athey and Wager (2021), "Policy learning with observational data". Zhou, Athey and Wager (2023),
"Offline multi-action policy learning: generalization and optimization".

fitting         the halves, the budget and the depths
gains           what each action would gain on each row, and its sums by pairs of features
candidates      the splits that are tried
search          the best trees of two levels
significance    which of their splits stand
measuring       the leaves' gains, and the model's, on the other rows
"""
