"""The estimation of a shared block by feasible GLS and the EM algorithm."""
