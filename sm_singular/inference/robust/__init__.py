"""Robust covariances of the coefficients. Start at `sandwich.py`."""
