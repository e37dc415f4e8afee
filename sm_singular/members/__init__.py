"""Members of `SingularGLSResults` that only read a fit, by subject."""
