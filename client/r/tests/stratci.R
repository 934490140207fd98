library(stratci)

catch_error <- function(call) tryCatch(call, stratci_error = conditionMessage)
is_close <- function(actual, expected) {
  isTRUE(all.equal(actual, expected, check.attributes = FALSE, tolerance = 1e-6))
}
admissions <- as.data.frame(UCBAdmissions)
analyse_admissions <- function(analyse, data, ...) {
  analyse(data, arm = "Gender", treated = "Male", outcome = "Admit", event = "Admitted", ...)
}

# Neither the order of levels nor that of dimensions is guessed.
stopifnot(
  grepl("name a value with `treated`", catch_error(stratci_test(UCBAdmissions))),
  grepl("That is in Gender", catch_error(stratci_test(UCBAdmissions, treated = "Male", event = "Admitted"))),
  grepl('count = "Freq"', catch_error(analyse_admissions(stratci_table, UCBAdmissions))),
  grepl("cannot find", catch_error(analyse_admissions(stratci_test, UCBAdmissions, command = "./absent")))
)

if (!nzchar(Sys.which(getOption("stratci.command", "stratci")))) {
  cat("The stratci command is not on the PATH, so no analysis was tested.\n")
  quit()
}

# R's own exact interval for a common odds ratio, whose roots are good to about four digits.
exact <- mantelhaen.test(UCBAdmissions, exact = TRUE)
result <- suppressWarnings(analyse_admissions(stratci_test, UCBAdmissions, estimand = "odds-ratio"))
stopifnot(
  grepl("`count` 'Freq'", catch_error(analyse_admissions(stratci_test, admissions, stratum = "Dept"))),
  inherits(result, "htest"),
  abs(result$conf.int - exact$conf.int) < 2e-4,
  is_close(result$totals["events", ], c(1198, 557)),
  result$guarantee == "finite-sample",
  result$target == "population"
)

table <- suppressWarnings(analyse_admissions(
  stratci_table, admissions,
  count = "Freq", stratum = "Dept", subgroup = "Dept", estimand = "odds-ratio", cmh_test = TRUE, workers = 1
))
stopifnot(
  is.data.frame(table),
  identical(table$level, c(NA, LETTERS[1:6])),
  is_close(table$treated_events[-1], UCBAdmissions["Admitted", "Male", ]),
  is_close(table$control_total[-1], colSums(UCBAdmissions[, "Female", ])),
  is_close(c(table$conf.low[1], table$conf.high[1]), c(result$conf.int)),
  is_close(table$cmh.p.value[1], mantelhaen.test(UCBAdmissions, correct = FALSE)$p.value)
)
cat("The analyses agree with mantelhaen.test.\n")
