"""Columns that belong to the model but not to X, and are eliminated before it is solved.

Their span holds free directions: each takes a degree of freedom, and tells nothing about
the coefficients of X. What the rows leave for those is an ordinary reduced model. Nothing
here knows pandas or statsmodels.
"""
