"""Deletion, influence, recursive residuals and the choice of regressors."""
