# Errors and warnings: those of this package, and the command's messages as R conditions.

stop_invalid_input <- function(...) stop(errorCondition(paste0(...), status = 2L, class = "stratci_error"))

# Signals each notice in `messages` as a warning, and a nonzero `status` as an error that has `...` as fields.
signal_conditions <- function(messages, status, ...) {
  is_notice <- startsWith(messages, "Notice: ")
  for (line in messages[is_notice]) warning(sub("^Notice: ", "", line), call. = FALSE)
  if (status != 0) {
    reason <- sub("^Error:? ", "", grep("^(Usage: |Try '|$)", messages[!is_notice], value = TRUE, invert = TRUE))
    if (!length(reason)) reason <- paste("stratci ended with status", status)
    stop(errorCondition(paste(reason, collapse = "\n"), status = status, ..., class = "stratci_error"))
  }
  for (line in messages[!is_notice]) message(line)
}

# Returns `messages` with `argument_names` for flags, the names of `paths` for the paths, and row numbers for lines.
translate_messages <- function(messages, paths, has_only_frames, argument_names) {
  replace_unquoted <- function(text, pattern, replace) {
    matches <- gregexpr(paste0("(?<!\\w)(['\"]).*?\\1(?!\\w)(*SKIP)(*FAIL)|", pattern), text, perl = TRUE)
    regmatches(text, matches) <- lapply(regmatches(text, matches), replace)
    text
  }
  for (name in names(paths)) messages <- gsub(paths[[name]], sprintf("`%s`", name), messages, fixed = TRUE)
  if (has_only_frames) {
    messages <- replace_unquoted(messages, "\\blines? \\d+(, \\d+)*( and \\d+(?![\\d,]* more))?", function(phrases) {
      sub("line", "row", replace_unquoted(phrases, "\\d+", function(lines) as.character(as.integer(lines) - 1L)))
    })
  }
  replace_unquoted(messages, "(?<![\\w-])--[a-z][a-z-]+", function(flags) {
    arguments <- chartr("-", "_", substring(flags, 3))
    arguments[arguments == "confidence"] <- "conf.level"
    arguments[arguments == "p_value"] <- "p.value"
    arguments[arguments == "option"] <- "options"
    ifelse(arguments %in% argument_names, sprintf("`%s`", arguments), flags)
  })
}

# Warns once for each group of rows whose `messages` differ only in numbers and labels, to avoid hundreds of warnings.
warn_about_rows <- function(messages) {
  templates <- gsub("'[^']*'|[0-9][0-9,.]*", "", messages)
  for (rows in split(seq_along(messages), factor(templates, unique(templates)))) {
    qualifier <- if (length(unique(messages[rows])) > 1) sprintf(", with the figures of row %d", rows[1])
    warning("the table's ", format_row_numbers(rows), qualifier, ": ", messages[rows[1]], call. = FALSE)
  }
}

format_row_numbers <- function(rows) {
  more <- if (length(rows) > 10) sprintf(" and %d more", length(rows) - 10)
  paste0(if (length(rows) > 1) "rows " else "row ", toString(utils::head(rows, 10)), more)
}

# Returns the first 10 distinct `values`, quoted and separated by commas.
quote_values <- function(values) {
  values <- unique(as.character(values))
  toString(c(encodeString(utils::head(values, 10), quote = '"'), if (length(values) > 10) "..."))
}
