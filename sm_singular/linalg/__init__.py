"""Triangles, reflectors and sparse Cholesky factors. Nothing here knows any statistics."""
