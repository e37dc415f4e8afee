# Runs the R calls in the tables of docs/from-r.md, and records their answers in answers.json.
# Run it in this directory: Rscript answers.R
# A section whose packages are not installed keeps the answers that it has.

# A simulated trial with missed visits, in which every term of the tables has something to fit.
simulated <- function() {
  set.seed(4)
  d <- expand.grid(t = 1:4, g = 1:36)
  n <- nrow(d)
  d <- transform(d,
    arm = c("A", "B", "C")[g %% 3 + 1], sex = sample(c("F", "M"), 36, TRUE)[g],
    site = (g - 1) %/% 6 + 1, rater = sample(5, n, TRUE), x = rnorm(n), v = runif(n, 0.2, 1),
    east = runif(n, 0, 10), north = runif(n, 0, 10)
  )
  serial <- c(t(chol(toeplitz(0.6^(0:3)))) %*% matrix(rnorm(n), 4))
  subject <- rnorm(36)[d$g] + rnorm(36, sd = 0.4)[d$g] * d$t + rnorm(6)[d$site]
  own <- rnorm(5, sd = 0.5)[d$rater] + sin(d$east / 2) + rnorm(n, sd = sqrt(d$v) / 2)
  d$y <- 1 + 0.8 * d$x + (d$arm == "B") + subject + serial + own
  d$alternating <- c(t(chol(toeplitz((-0.6)^(0:3)))) %*% matrix(rnorm(n), 4))
  d$holed <- replace(d$y, sample(n, 15), NA)
  d <- d[-sample(5:n, 14), ]
  data.frame(lapply(d, function(column) if (is.double(column)) round(column, 3) else column))
}
if (!file.exists("trial.csv")) write.csv(simulated(), "trial.csv", quote = FALSE, row.names = FALSE)

d <- read.csv("trial.csv", stringsAsFactors = TRUE)
d <- transform(d, visit = factor(t), g = factor(g), site = factor(site))
complete <- d[ave(d$t, d$g, FUN = length) == 4, ]
new <- data.frame(g = c("1", "99"), x = 1)
S <- outer(d$g, d$g, "==") * sqrt(outer(d$v, d$v)) / 2 + diag(d$v) / 2
A <- toeplitz(0.5^(0:5))
dimnames(A) <- list(1:6, 1:6)

# statsmodels puts a number after the interactions of factors.
x_last <- function(table) table[order(rownames(table) == "x"), ]

# The numbers of an answer, under the names that they have in sm_singular.
numbers <- function(a) {
  is <- function(...) inherits(a, c(...))
  fit <- function(table, ...) list(llf = c(logLik(a)), params = table[, 1], bse = table[, 2], ...)
  if (is("gls", "lme")) {
    fit(summary(a)$tTable)
  } else if (is("merMod", "mmrm")) {
    table <- x_last(coef(summary(a)))
    fit(table, df_coef = table[, "df"])
  } else if (is("rma")) {
    llf <- c(logLik(a)) - (a$method == "REML") * log(det(crossprod(a$X))) / 2
    list(llf = llf, params = c(a$beta), bse = a$se, ends = c(rbind(a$ci.lb, a$ci.ub)))
  } else if (is("list.rma")) {
    list(predicted_mean = a$pred, se_obs = a$se)
  } else if (is("emmGrid")) {
    table <- summary(a, infer = TRUE)
    list(estimate = predict(a), se = table$SE, df = table$df, pvalue = table$p.value)
  } else if (is("deltaMethod")) {
    list(estimate = a$Estimate, se = a$SE)
  } else if (is("coef_test_clubSandwich")) {
    with(x_last(a), list(bse = SE, df_coef = df_Satt, pvalues = p_Satt))
  } else if (is("Wald_test_clubSandwich")) {
    list(fvalue = a$Fstat, df_denom = a$df_denom, pvalue = a$p_val)
  } else if (is("VarCorr.merMod")) {
    list(values = as.data.frame(a)$vcov)
  } else if (is("anova") && "DenDF" %in% names(a)) {
    list(terms = rownames(a), F = a$`F value`, df_num = a$NumDF, df_denom = a$DenDF)
  } else if (is("anova") && "logLik" %in% names(a)) {
    list(values = unlist(a[2, c("Chisq", "Pr(>Chisq)", "Df")]))
  } else if (is("anova")) {
    list(statistic = a$Chisq[2], pvalue = a$`Pr(>Chisq)`[2])
  } else {
    a <- as.matrix(a)
    list(values = as.numeric(t(if ("est." %in% colnames(a)) a[, -2] else a)))
  }
}

# The whole call that a cell stands for.
completed <- function(cell) {
  around <- c(
    "^cor" = "gls(y ~ x, d, correlation = %s)",
    "^var" = "gls(y ~ x, d, weights = %s)",
    "^\\(" = "lmer(y ~ x + %s, d)",
    "^\\w+\\(visit" = "mmrm(y ~ x + %s, d)",
    "^\\w+ = " = "mmrm(y ~ x + ar1h(visit | g), d, %s)",
    "." = "%s"
  )
  sprintf(around[sapply(names(around), grepl, cell)][1], cell)
}

# What the text under each table says.
remarks <- list(
  nlme = c(
    "summary(m)$tTable[, 4]",
    "sigma(update(m, method = 'ML'))^2",
    "gls(alternating ~ x, d, corAR1(form = ~ t | g))",
    "coef(gls(alternating ~ x, d, corCAR1(form = ~ t | g))$modelStruct$corStruct, FALSE)",
    "gls(holed ~ x, d, corARMA(form = ~ 1 | g, p = 1), na.action = na.omit)",
    "gls(y ~ x, d, corCompSymm(form = ~ 1 | g), varIdent(form = ~ 1 | arm))"
  ),
  lme4 = c(
    "coef(summary(m, ddf = 'Kenward-Roger'))[, 2:3]",
    "coef(summary(lmer(y ~ t + (1 | g), complete), ddf = 'Kenward-Roger'))[, 2:3]"
  )
)
packages <- list(
  nlme = "nlme", lme4 = c("lmerTest", "pbkrtest"), mmrm = "mmrm", metafor = "metafor",
  emmeans = c("lmerTest", "emmeans", "car", "clubSandwich")
)

page <- readLines("../../docs/from-r.md")
is_title <- startsWith(page, "## ")
section <- c("", sub("^## (\\w+).*", "\\1", page[is_title]))[cumsum(is_title) + 1]
recorded <- if (file.exists("answers.json")) jsonlite::read_json("answers.json", TRUE) else list()
for (name in names(packages)) {
  if (!all(sapply(packages[[name]], require, character.only = TRUE, quietly = TRUE))) next
  if (name == "emmeans") emm_options(lmer.df = "satterthwaite")
  rows <- page[section == name & startsWith(page, "| `")]
  cells <- c(gsub("\\|", "|", sub("^\\| `([^`]*)`.*", "\\1", rows), fixed = TRUE), remarks[[name]])
  answer <- function(cell) lapply(numbers(eval(str2lang(completed(cell)), globalenv())), unname)
  versions <- sapply(packages[[name]], function(p) paste(p, packageVersion(p)), USE.NAMES = FALSE)
  recorded[[name]] <- c(list(versions = versions), sapply(cells, answer, simplify = FALSE))
}
jsonlite::write_json(recorded[sort(names(recorded))], "answers.json", digits = I(7), pretty = TRUE)
