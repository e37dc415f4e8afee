# Writes emmeans.csv, for test_against_r.py. Run in this directory: Rscript emmeans.R
# The values there are from emmeans 1.8.4, lmerTest 3.1.3 and car 3.1.1.
suppressMessages({ library(lmerTest); library(emmeans); library(car) })

lines <- list()
keep <- function(case, ...) {
  columns <- lapply(list(...), function(v) signif(as.numeric(v), 8))
  lines[[case]] <<- data.frame(case, setNames(c(columns, rep(NA, 6))[1:6], letters[1:6]))
}
# estimate, se, df, ci_lower, ci_upper, pvalue
estimates <- function(case, grid) {
  s <- summary(grid, infer = TRUE)
  keep(case, s[[attr(s, "estName")]], s$SE, s$df, s$lower.CL, s$upper.CL, s$p.value)
}
# F, df_num, df_denom, pvalue. emmeans rounds its own to three decimals, so they are redone.
joint <- function(case, fit, ...) {
  rows <- attr(joint_tests(fit, ...), "est.fcns")
  rows <- rows[names(rows) != "(confounded)"]
  known <- !is.na(coef(fit))
  tests <- lapply(rows, function(L) {
    linearHypothesis(fit, L[, known, drop = FALSE], singular.ok = TRUE)[2, ]
  })
  tests <- do.call(rbind, tests)
  keep(case, tests$F, tests$Df, tests$Res.Df, tests$`Pr(>F)`)
}
third <- function(case, table) keep(case, table$`F value`, table$NumDF, table$DenDF, table$`Pr(>F)`)

d <- transform(Salaries, rank = factor(paste(rank)))
fit <- lm(log(salary) ~ rank * discipline + log(yrs.since.phd) + sex * yrs.service, d)
ranks <- emmeans(fit, ~rank)
estimates("means", ranks)
estimates("pairs", pairs(ranks))
estimates("control", contrast(ranks, "trt.vs.ctrl", adjust = "holm"))
for (a in c("scheffe", "sidak", "bonferroni", "fdr", "none")) estimates(a, pairs(ranks, adjust = a))
estimates("weights", contrast(ranks, list(c(-0.5, -0.5, 1), c(1, -1, 0))))
estimates("by", emmeans(fit, ~ rank | discipline))
estimates("pairs by", pairs(emmeans(fit, ~ rank | discipline)))
estimates("cells", emmeans(fit, ~ discipline * rank))
estimates("proportional", emmeans(fit, ~sex, weights = "proportional"))
estimates("at", emmeans(fit, ~ sex | yrs.service, at = list(yrs.service = c(5, 20), yrs.since.phd = 25)))
some <- list(rank = c("AsstProf", "Prof"), yrs.since.phd = c(3, 30))
estimates("at levels", emmeans(fit, ~sex, at = some, weights = "proportional"))
estimates("HC3", pairs(emmeans(fit, ~rank, vcov. = hccm(fit, "hc3"))))
joint("joint", lm(log(salary) ~ rank * discipline * sex, d))
joint("joint slopes", lm(log(salary) ~ rank * yrs.service + discipline, d))

# No car has 8 cylinders and 4 gears.
cars <- transform(mtcars, cyl = factor(cyl), gear = factor(gear))
fit <- lm(mpg ~ cyl * gear + wt, cars)
estimates("empty", emmeans(fit, ~cyl))
estimates("empty pairs", pairs(emmeans(fit, ~ cyl | gear)))
joint("empty joint", lm(mpg ~ cyl * gear, cars))

pups <- transform(as.data.frame(nlme::RatPupWeight), sex = factor(paste(sex)))
pups$Treatment <- factor(paste(pups$Treatment))
exact <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12))
fit <- lmer(weight ~ Treatment * sex + Lsize + (1 | Litter), pups, control = exact)
doses <- emmeans(fit, ~ Treatment | sex, lmer.df = "satterthwaite")
estimates("mixed", doses)
estimates("mixed pairs", pairs(doses))
third("mixed joint", anova(fit, type = 3))
# Beside a nested term, lmerTest's type 3 compares the treatments at the first sex alone.
options(contrasts = c("contr.sum", "contr.poly"))
fit <- lmer(weight ~ Treatment * Lsize + Treatment:sex + (1 | Litter), pups, control = exact)
third("mixed nested", anova(fit, type = "marginal"))

# estimate, se
fit <- lm(prestige ~ income + I(income^2) + education, Prestige)
curved <- c("-b1 / (2 * b2)", "b1 / b3", "exp((b0 + 12 * b3) / 50)")
found <- do.call(rbind, lapply(curved, function(f) deltaMethod(fit, f, parameterNames = paste0("b", 0:3))))
keep("delta", found$Estimate, found$SE)

write.csv(do.call(rbind, lines), "emmeans.csv", row.names = FALSE, quote = FALSE)
