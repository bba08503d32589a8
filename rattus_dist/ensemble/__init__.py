"""Fitting the ensemble: nuisances, terms for the effect, and a forest for what those leave.

fitting                       the stages in order
encoding, sampling            the blocks, and the driver's sample of them
outcome                       its link, origin and unit
nuisances                     `propensity`, then `baseline`
weighting                     the rows' weights over the propensity, and which can be compared
menus                         the arms that were open to a row
overlap_weights               how much each row counts, by its propensity
heteroscedasticity            and by its noise
r_learner                     the effect's terms, and their soft forest
residuals                     what those leave
missed_variance               how much of the effect is in that
residual_forest               the honest forest
stacking                      each stage's weight
outcome_correction            what `predict_outcomes` adds where an arm was rare
variance_components           what the intervals allow for
term_summaries                the terms for people, from `term_candidates`, in `term_forms`
diagnostics, level_checks     what the fit tells its user
arm_confounding               the bias that an estimated propensity left, by `missed_confounding`

dose_fitting                  the same stages, for a dose
dose_nuisances                `dose_propensity`, the baseline, `missed_confounding`, `curve_shapes`
"""
