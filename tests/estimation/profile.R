# Prints the values of lme4 in test_profile.py. Run it anywhere: Rscript profile.R
library(lme4)
options(digits = 8)

# lme4 profiles the full likelihood, in standard deviations and correlations.
ends <- function(formula, data, ...) {
  fit <- lmer(formula, data, REML = FALSE)
  confint(profile(fit, which = "theta_", signames = FALSE, delta = 0.05, maxpts = 400, ...))
}

print(ends(Reaction ~ Days + (Days | Subject), sleepstudy)[-2, ]^2)
print(ends(Reaction ~ Days + (Days | Subject), sleepstudy, prof.scale = "varcov")[2, ])
print(ends(diameter ~ (1 | plate) + (1 | sample), Penicillin)^2)
print(ends(strength ~ (1 | batch) + (1 | batch:cask), Pastes)^2)
print(ends(Yield ~ (1 | Batch), Dyestuff2)^2)
