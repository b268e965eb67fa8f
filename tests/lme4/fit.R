# Fit one model with lme4 and print it as JSON. Arguments: CSV path, formula, whether to weight.
suppressMessages(library(lme4))
given <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(given[1])
for (name in c("a", "b", "c", "lopsided", "idle")) rows[[name]] <- factor(rows[[name]])
if (given[3] != "True") rows$w <- 1
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
fit <- lmer(as.formula(given[2]), rows, weights = w, control = tight)

values <- list(
  criterion = REMLcrit(fit),
  coef = fixef(fit),
  stderr = sqrt(diag(as.matrix(vcov(fit)))),
  sigma = sigma(fit),
  sd = sort(unlist(lapply(VarCorr(fit), attr, "stddev"))),
  fitted = head(fitted(fit), 5)
)
lists <- sapply(values, function(v) paste(sprintf("%.12g", v), collapse = ", "))
fields <- paste(sprintf('"%s": [%s]', names(values), lists), collapse = ", ")
cat(sprintf('{"lme4": "%s", %s}', packageVersion("lme4"), fields))
