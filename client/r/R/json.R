# Parses the command's JSON, for which base R has no function.

# Returns the JSON value in `lines`, with objects and arrays as lists. The input is assumed to be valid.
parse_json <- function(lines) {
  tokens <- unlist(regmatches(lines, gregexpr('"(?:[^"\\\\]++|\\\\.)*+"|[][{}]|[\\w.+-]+', lines, perl = TRUE)))
  index <- 0
  read_token <- function() tokens[index <<- index + 1]
  read_value <- function() {
    token <- read_token()
    if (startsWith(token, '"')) return(str2lang(token)) # R's string literals have the escapes that the command writes
    switch(token,
      "{" = read_items("}"),
      "[" = read_items("]"),
      true = TRUE,
      false = FALSE,
      null = NULL,
      as.numeric(token)
    )
  }
  read_items <- function(closing) {
    items <- list()
    while (tokens[index + 1] != closing) {
      key <- if (closing == "}") read_value() else length(items) + 1
      items[key] <- list(read_value())
    }
    read_token()
    items
  }
  read_value()
}
