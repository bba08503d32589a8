"""The scikit-learn estimators and their file."""
