# The values of test_sums.py. Run with: Rscript tests/estimation/lme.R
library(nlme)
suppressMessages(library(lmerTest))
tight <- lmeControl(tolerance = 1e-12, msTol = 1e-12, niterEM = 100, msMaxIter = 500)

show <- function(name, llf, table, ...) {
  cat(name, "\n")
  for (own in list(as.numeric(llf), table[, 1], table[, 2], c(...))) cat(" ", signif(own, 9), "\n")
}

m <- lme(follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time), Ovary, ~ 1 | Mare, corAR1(), control = tight)
show("Ovary", logLik(m), summary(m)$tTable, getVarCov(m), m$sigma^2, coef(m$modelStruct$corStruct, FALSE))

m <- lme(weight ~ Time * Diet, BodyWeight, ~ Time | Rat, weights = varIdent(form = ~ 1 | Diet), control = tight)
ratios <- coef(m$modelStruct$varStruct, FALSE, allCoef = TRUE)
show("BodyWeight", logLik(m), summary(m)$tTable, getVarCov(m)[c(1, 4, 2)], (m$sigma * ratios)^2)

m <- lmer(Reaction ~ Days + (Days | Subject), sleepstudy, weights = 1 / (1 + Days),
          control = lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10)))
show("sleepstudy", logLik(m), coef(summary(m)), as.data.frame(VarCorr(m))$vcov)
cat(" ", signif(coef(summary(m))[, "df"], 7), "\n")
