"""Members of the results that only read a fit, by subject."""
