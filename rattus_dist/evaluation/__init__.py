"""Evaluating a ranking or a policy on held-out rows, where the rows are.

`rows` scans a table into blocks, `model_rows` says what those carry for a model, and `fields` reads
it back, as AIPW scores among other things. `audience` holds the rows that get a list, and
`selection` picks among the choices for a `decision`. `pricing` turns a policy into `prices`, by
which rows are `choosing` within a `budget`, or by `shadow_prices` on the `loads` of their limits.
Each other file sums the scores for one question.
"""
