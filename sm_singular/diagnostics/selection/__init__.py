"""The choice of regressors. Start at `stepwise.py`."""
