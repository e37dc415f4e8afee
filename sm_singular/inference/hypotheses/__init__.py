"""Tests of coefficients, of terms and between fits. Start at `wald.py`."""
