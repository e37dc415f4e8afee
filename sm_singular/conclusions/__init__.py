"""From a fit to a conclusion: marginal means, their contrasts, and functions of `params`."""
