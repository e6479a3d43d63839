# R's side of `python -m benchmarks.agreement`. It reads the data as JSON on its input. For each of these packages that is
# installed it prints the version and the results, as JSON.
data <- jsonlite::fromJSON(file("stdin"))

problems <- list(
  extRemes = function() {
    fit <- extRemes::fevd(data$levels)
    century <- extRemes::ci.fevd(fit, return.period = 100, method = "proflik", xrange = c(4.4, 5.6), nint = 1000)
    c(fit$results$par, sqrt(diag(solve(fit$results$hessian))), century[c(2, 1, 3)])
  },
  evd = function() {
    fit <- evd::fpot(data$rain, threshold = 30)
    c(fit$estimate, fit$std.err)
  },
  fGarch = function() {
    fit <- fGarch::garchFit(~ garch(1, 1), data = data$mark_pound, trace = FALSE)
    c(fit@fit$coef, -fit@fit$llh)
  },
  actuar = function() {
    step <- 0.02
    sizes <- actuar::discretize(plnorm(x), from = 0, to = 1000, step = step, method = "unbiased", lev = levlnorm(x))
    total <- actuar::aggregateDist(
      "recursive", model.freq = "poisson", model.sev = sizes, lambda = 10, x.scale = step, tol = 1e-9, maxit = 1e5
    )
    c(
      quantile(total, 0.995),
      actuar::CTE(total, 0.995),
      actuar::levlnorm(5) - actuar::levlnorm(1),
      actuar::qburr(0.99, shape1 = 1.5, shape2 = 2, scale = 3)
    )
  },
  copula = function() copula::fitCopula(copula::tCopula(), data$uniforms, method = "ml")@estimate
)

results <- list()
for (package in names(problems)) {
  if (suppressMessages(suppressWarnings(require(package, character.only = TRUE, quietly = TRUE)))) {
    results[[package]] <- list(version = format(packageVersion(package)), figures = unname(problems[[package]]()))
  }
}
cat("\n", jsonlite::toJSON(results, digits = NA, auto_unbox = TRUE))
