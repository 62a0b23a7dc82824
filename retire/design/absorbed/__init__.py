"""Regressors beside absorbed fixed effects."""
