"""The forms of V that are never written out: processes, products and random effects."""
