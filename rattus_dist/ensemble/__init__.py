"""Fitting the ensemble: a baseline, terms for the effect, and forests for what those leave."""
