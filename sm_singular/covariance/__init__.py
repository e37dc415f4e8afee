"""The forms of V: described as a `Layout`, then factored block by block.

Nothing here knows pandas or statsmodels, and every object is immutable.
"""
