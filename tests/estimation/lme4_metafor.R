# Prints the values of lme4, lmerTest and metafor in test_lme4_metafor.py, test_nlme.py,
# test_invariance.py and test_accidents.py. Run it anywhere: Rscript lme4_metafor.R
# The last digits depend on the optimiser. Checked with lme4 2.0.6, lmerTest 3.2.1 and metafor 4.8.
suppressPackageStartupMessages({
  library(lmerTest)
  library(metafor)
})
options(digits = 10)

exact <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12))

mixed <- function(name, formula, data, REML = TRUE) {
  fit <- lmer(formula, data, REML = REML, control = exact)
  cat("\n==", name, "\n")
  print(c(llf = logLik(fit), aic = AIC(fit), bic = BIC(fit)))
  print(coef(summary(fit))[, c("Estimate", "Std. Error", "df"), drop = FALSE])
  print(as.data.frame(VarCorr(fit))[c("grp", "var1", "var2", "vcov")])
  print(lapply(ranef(fit), head, 3))
}

# The first level is the reference, and pandas sorts them.
teeth <- as.data.frame(nlme::Orthodont)
teeth <- transform(teeth, Sex = factor(paste(Sex)), Subject = factor(paste(Subject)))
mixed("test_random_slope", distance ~ age + (age | Subject), teeth)
mixed("test_maximum_likelihood", distance ~ age + (age | Subject), teeth, REML = FALSE)
mixed("test_nested_factors", strength ~ (1 | batch) + (1 | batch:cask), Pastes)
mixed(
  "test_unbalanced_random_intercept, test_satterthwaite_is_that_of_a_random_intercept",
  distance ~ Sex + age + (1 | Subject), teeth[1:108 %% 9 != 0, ]
)
mixed("test_crossed_factors", diameter ~ (1 | plate) + (1 | sample), Penicillin)
mixed("test_component_at_zero", Yield ~ (1 | Batch), Dyestuff2)
mixed("test_sleepstudy_on_raw_dates", Reaction ~ Days + (Days | Subject), sleepstudy)

pooled <- function(name, fit, variances = fit$tau2) {
  cat("\n==", name, "\n")
  print(c(llf = logLik(fit), variances = variances))
  print(cbind(params = coef(fit), bse = fit$se))
}

bcg <- escalc("RR", tpos, tneg, cpos, cneg, data = dat.bcg)
latitude <- rma(yi, vi, mods = ~ablat, data = bcg, control = list(threshold = 1e-12))
pooled("test_meta_regression", latitude)

schools <- rma.mv(yi, vi, random = ~ 1 | district / school, data = dat.konstantopoulos2011)
pooled("test_three_levels", schools, schools$sigma2)

trials <- c(12, 40, 55, 9, 80, 61, 90, 47)
y <- c(0, 4, 9, 0, 15, 7, 22, 3) / trials
# rma warns of the two variances of zero, which are the point.
proportions <- suppressWarnings(rma(y, y * (1 - y) / trials))
pooled("test_sampling_variances_of_zero_in_a_column_or_a_matrix", proportions)
