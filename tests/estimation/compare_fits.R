# Prints nlme's values in test_compare_fits.py. Run: Rscript compare_fits.R
library(nlme)
options(digits = 9)

teeth <- transform(as.data.frame(Orthodont), visit = age / 2 - 3)
growth <- distance ~ Sex * age
for (method in c("REML", "ML")) {
  independent <- gls(growth, teeth, method = method)
  weighted <- update(independent, weights = varFixed(~age))
  known_scale <- update(independent, control = glsControl(sigma = 2))
  ar1 <- update(independent, correlation = corAR1(form = ~ visit | Subject))
  slopes <- lme(growth, teeth, ~ age | Subject, method = method)
  print(anova(independent, weighted, ar1, slopes, test = FALSE))
  print(c(logLik(known_scale), attr(logLik(known_scale), "df"), AIC(known_scale), BIC(known_scale)))
}
dummies <- gls(distance ~ age + factor(paste(Subject)), teeth, method = "ML")
block <- gls(
  growth, teeth, corSymm(form = ~ visit | Subject), varIdent(form = ~ 1 | age), method = "ML"
)
print(anova(dummies, block, test = FALSE))
