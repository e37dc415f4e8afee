"""The covariances that are given by their entries, and have no parameter."""
