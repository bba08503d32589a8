"""Fitting the ensemble: nuisances, terms for the effect, and forests for what those leave.

fitting                       the stages in order
encoding, sampling            the blocks, and the driver's sample of them
nuisances                     `propensity`, then `baseline`
overlap_weights               how much each row counts
r_learner                     the effect's terms
residuals, boosted_forests    the forests
stacking                      each stage's weight
variance_components           what the intervals allow for
diagnostics                   what the fit tells its user
"""
