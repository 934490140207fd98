# Runs the stratci command.

# Runs `command` with `arguments`. Returns its exit `status`, and the lines of `stdout` and `stderr`.
run_command <- function(command, arguments) {
  command <- path.expand(command)
  if (!nzchar(Sys.which(command))) {
    stop_invalid_input("cannot find ", quote_values(command), "; install stratci, and give its path as `command`")
  }
  files <- tempfile(c("result", "messages"))
  on.exit(unlink(files))
  arguments <- shQuote(arguments)
  if (is_c_locale()) Encoding(arguments) <- "unknown" # prevents re-encoding
  status <- system2(command, arguments, stdout = files[1], stderr = files[2], env = build_environment())
  lines <- lapply(files, readLines, encoding = "UTF-8", warn = FALSE)
  list(status = status, stdout = lines[[1]], stderr = lines[[2]])
}

# Returns LD_LIBRARY_PATH without the system directories that R adds, in which a Python from pyenv or conda would
# load the wrong libpython.
build_environment <- function() {
  directories <- strsplit(Sys.getenv("LD_LIBRARY_PATH"), ":", fixed = TRUE)[[1]]
  is_system <- grepl("^(/usr)?/lib(64)?(/[^/]+-linux-[^/]+)?/?$", directories)
  if (!any(is_system)) return(character())
  paste0("LD_LIBRARY_PATH=", shQuote(paste(directories[!is_system], collapse = ":")))
}
