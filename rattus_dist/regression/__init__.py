"""A generalised linear regression that finds its own terms. It knows nothing of treatments.

The baseline, the propensity and the effect are each one call of `mars.fit_terms`.

    inputs, basis, thresholds    the basis functions of one input
    terms                        their products
    screening                    where the search starts
    mars                         the main loop: search, then refit
    histograms, score_tests      the search's pass, and its tests of candidates
    irls, normal_equations       the refit's residuals and Newton step, and its pass
    spike_and_slab               the coefficients' posterior
    prior_odds, empirical_bayes  their prior: by the number of like terms, and from the data
    cross_fitting                the result, on all rows and without each fold
    calibration                  of its log odds
"""
