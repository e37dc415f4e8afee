"""Sums of random effects and known matrices."""
