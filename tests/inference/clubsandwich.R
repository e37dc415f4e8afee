# Writes clubsandwich.csv, for test_cr2.py. Run in this directory: Rscript clubsandwich.R
library(clubSandwich)
library(nlme)

chicks <- as.data.frame(ChickWeight)
chicks$Chick <- factor(as.integer(paste(chicks$Chick)))
chicks$w <- 1 / (1 + chicks$Time)
chicks$visit <- ave(chicks$Time, chicks$Chick, FUN = seq_along)
chicks$pen <- as.integer(paste(chicks$Chick)) %/% 4
exact <- lme4::lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12))
growth <- weight ~ Diet + Time
within <- weight ~ Time + I(Time^2) + Chick
mixed <- lme4::lmer(weight ~ Diet + Time + (Time | Chick), chicks, control = exact)

# The fit, its clusters, and the coefficients to report. All but the intercept are tested jointly.
cases <- list(
  lm = list(lm(growth, chicks), chicks$Chick, 1:5),
  weighted = list(lm(growth, chicks, weights = w), chicks$Chick, 1:5),
  dummies = list(lm(within, chicks), chicks$Chick, 2:3),
  weighted_dummies = list(lm(within, chicks, weights = w), chicks$Chick, 2:3),
  gls = list(gls(growth, chicks, corAR1(form = ~ visit | Chick)), chicks$Chick, 1:5),
  lme = list(lme(growth, chicks, ~ 1 | Chick), chicks$Chick, 1:5),
  lmer = list(mixed, chicks$Chick, 1:5),
  pens = list(mixed, chicks$pen, 1:5),
  rma.mv = list(
    metafor::rma.mv(growth, 1 / w, random = ~ 1 | Chick, data = chicks),
    chicks$Chick, 1:5
  )
)

lines <- lapply(names(cases), function(case) {
  fit <- cases[[case]][[1]]
  at <- cases[[case]][[3]]
  # Without inverse_var, lm's weights would be taken for sampling weights, and not for 1 / V.
  V <- vcovCR(fit, cluster = cases[[case]][[2]], type = "CR2", inverse_var = TRUE)
  each <- coef_test(fit, V, coefs = at)
  joint <- Wald_test(fit, constrain_zero(setdiff(at, 1)), V, test = "HTZ")
  data.frame(
    case,
    value = signif(c(each$SE, joint$Fstat), 9),
    df = signif(c(each$df_Satt, joint$df_denom), 9),
    p = signif(c(each$p_Satt, joint$p_val), 9)
  )
})
write.csv(do.call(rbind, lines), "clubsandwich.csv", row.names = FALSE, quote = FALSE)
