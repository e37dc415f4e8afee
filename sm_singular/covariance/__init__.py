"""The forms of V and their factors. Start at `form.py` and `factor.py`.

Nothing here knows pandas or statsmodels, and every object is immutable.
"""
