"""The ways to evaluate the likelihood and its derivatives, each for some structure of V."""
