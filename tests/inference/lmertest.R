# Writes lmertest.csv, for test_joint_df.py. Run in this directory: Rscript lmertest.R
# The values there are from lmerTest 3.1.3.
library(lmerTest)

thinned <- function(d, rows) as.data.frame(d)[-rows, ]
oats <- thinned(nlme::Oats, c(1, 2, 7, 14, 23, 24, 25, 26, 27, 28, 41, 55, 56, 70))
oats$nitro <- factor(oats$nitro)
teeth <- thinned(nlme::Orthodont, c(seq(4, 108, 7), 1, 2, 69, 70, 71))
chicks <- as.data.frame(ChickWeight)
few <- subset(chicks, Chick %in% c("1", "18", "21", "31", "44"))
cases <- list(
  oats = list(yield ~ Variety * nitro + (1 | Block) + (1 | Block:Variety), oats),
  teeth = list(distance ~ Sex * age + (1 | Subject), transform(teeth, Sex = factor(paste(Sex)))),
  chicks = list(weight ~ Diet * Time + (Time | Chick), chicks),
  few = list(weight ~ Diet + Time + (1 | Chick), few)
)
exact <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12))

lines <- list()
for (case in names(cases)) for (coding in c("Treatment", "Sum")) {
  options(contrasts = c(paste0("contr.", tolower(coding)), "contr.poly"))
  fit <- lmer(cases[[case]][[1]], cases[[case]][[2]], control = exact)
  keep <- function(test, table, term = rownames(table)) {
    lines[[length(lines) + 1]] <<- data.frame(
      case, coding, test, term, F = signif(table$F, 8), df = signif(table$DenDF, 8)
    )
  }
  X <- model.matrix(fit)
  slopes <- diag(ncol(X))[-1, ]
  keep("marginal", anova(fit, type = "marginal"))
  keep("overall", contestMD(fit, slopes), "")
  if (coding == "Sum") {
    keep("3", anova(fit, type = 3))
    next
  }
  # Rows of unlike sizes, of which the last is redundant. Both languages put these columns first.
  L <- rbind(c(0, 1, 0), c(0, 0, 20), c(0.1, 0.1, 0), c(0, 3, 3))
  keep("written", contestMD(fit, cbind(L, matrix(0, 4, ncol(X) - 3))), "")
  # Types 1 and 2 adjust for other terms under V, as nlme does. lmerTest's own use plain X'X.
  C <- as.matrix(vcov(fit))
  term <- attr(X, "assign")
  labels <- attr(terms(fit), "term.labels")
  for (type in 1:2) for (k in seq_along(labels)) {
    absent <- term > k & (type == 1 | term == 3)
    L <- diag(ncol(X))[term == k, , drop = FALSE]
    if (any(absent)) L[, absent] <- -C[term == k, absent] %*% solve(C[absent, absent])
    keep(paste(type), contestMD(fit, L), labels[k])
  }
}
write.csv(do.call(rbind, lines), "lmertest.csv", row.names = FALSE, quote = FALSE)
