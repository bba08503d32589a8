"""Do the importances and the retraining job lead to good decisions?"""
