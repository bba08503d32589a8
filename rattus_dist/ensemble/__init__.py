"""Fitting the ensemble: the nuisances, and then the effect. Each is a response of one learner.

fitting, dose_fitting         the steps in order
encoding, sampling            the blocks, and the driver's sample of them
arm_nuisances                 what outcomes share: `hazards` and `propensity`; `responses` picks one
nuisances                     the `outcome`'s link, then the `baseline`
dose_nuisances                `dose_propensity`, the baseline, `curve_shapes`
weighting, menus              the rows' weights over the propensity, and the arms open to each
overlap_weights               how much each row counts, by its propensity
heteroscedasticity            and by its noise
effects                       `r_learner`, then `stacking`, then `variance_components`
borrowing, compliers          one outcome's effect from another's; that of taking up an offer
assembling, describing        the model with its average effect; what it says of itself
finer_bins                    for a huge table with a sharp step, which is binned again
stand_ins                     the same without each fold, for a decision to be judged by
missed_confounding            the bias that the nuisances left; `arm_confounding` for arms
outcome_correction            what `predict_outcomes` adds where an arm was rare
term_summaries                the terms for people, from `term_candidates`, in `term_forms`
diagnostics, level_checks     what the fit tells its user
"""
