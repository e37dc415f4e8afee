"""A sparse V, and a V that is given by its inverse."""
