"""A design in its engine's own class, which statsmodels and users read."""
