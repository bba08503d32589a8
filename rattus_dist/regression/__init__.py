"""A generalised linear regression that finds its own terms. It knows nothing of treatments.

learner                      a response goes in, and a cross-fitted predictor comes out
inputs, basis, thresholds    the basis functions of one input
derived                      inputs that are made of others: `target_encoding`, `projections`
terms                        their products
screening                    where the search starts
mars                         the main loop: search, then refit
histograms, score_tests      the search's pass, and its tests of candidates
irls, normal_equations       the refit's residuals and Newton step, and its pass
spike_and_slab               the coefficients' posterior
prior_odds, empirical_bayes  their prior: by the number of like terms, and from the data
soft_forest                  many random terms, for faint detail
model_averaging              their ridge regression, and its weight against the search's fit
cross_fitting                the result, on all rows and without each fold
calibration                  of its log odds
stepwise                     a few columns that stand for a fit
"""
