"""The other estimators of the papers, on the same core."""
