# Reads lines of "treated_events treated control_events controls parmtype".
# Prints each one's lower end, upper end and two-sided P-value, or NaN for each if exact2x2 raises an error.
cases <- read.table(file("stdin"))
for (index in seq_len(nrow(cases))) {
  case <- cases[index, ]
  result <- tryCatch(
    suppressWarnings(exact2x2::uncondExact2x2(
      case[[3]], case[[4]], case[[1]], case[[2]],
      parmtype = case[[5]], method = "score", conf.int = TRUE, control = exact2x2::ucControl(nCIgrid = 100)
    )),
    error = function(condition) list(conf.int = c(NaN, NaN), p.value = NaN)
  )
  cat(sprintf("%.17g", c(result$conf.int, result$p.value)), "\n")
}
