"""Recursive residuals, and the tests of stability. Start at `stability.py`."""
