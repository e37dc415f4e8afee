"""The estimation of V's free parameters by REML or ML. Start at `search.py`."""
