"""The forms of V and their factors. Start at `interface.py`.

Nothing here knows pandas or statsmodels, and every object is immutable.
"""
