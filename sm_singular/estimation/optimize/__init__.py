"""Minimisation within bounds, which knows nothing of V."""
