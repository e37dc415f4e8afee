"""The numerical core: reduced models, their ranks, and Rao's two solvers.

Nothing here knows pandas or statsmodels, and every object is immutable.
"""
