"""The rows of a fit, in leaves that old and new results share.

Nothing here knows pandas or statsmodels, and every object is immutable.
"""
