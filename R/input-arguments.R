# Argument checks. Each error names the argument, what it must be and what it was.

abort_argument <- function(x, requirement, null, arg, call) {
  cli::cli_abort(
    "{.arg {arg}} must be {requirement}{if (null) ' or NULL' else ''}, not {describe(x)}.",
    call = call
  )
}

# A short description of any value, to follow "not" in an error message.
describe <- function(x) {
  if (is.null(x)) {
    "NULL"
  } else if (is.matrix(x)) {
    paste("a", big(nrow(x)), "by", big(ncol(x)), mode(x), "matrix")
  } else if (is.atomic(x) && !is.object(x) && length(x) %in% 1:6) {
    deparse1(as.vector(x), control = NULL)
  } else if (is.atomic(x) && is.null(dim(x))) {
    paste0("a vector of class ", class(x)[1], " and length ", length(x))
  } else {
    paste("an object of class", class(x)[1])
  }
}

# Formats a number with thousands separators.
big <- function(n) {
  format(n, big.mark = ",", scientific = FALSE, trim = TRUE)
}

# A count with its noun, such as "1,200 cells". cli's `pluralize()` is not used because it needs
# glue, which cli does not depend on.
count_of <- function(n, noun) {
  paste0(big(n), " ", noun, ifelse(n == 1, "", "s"), recycle0 = TRUE)
}

# The first `n` of a user's names, quoted and escaped. Messages interpolate the result, so that cli
# does not read braces in the names as markup.
examples <- function(names, n = 3) {
  shown <- encodeString(as.character(utils::head(names, n)), quote = '"')
  rest <- if (length(names) > n) paste(" and", big(length(names) - n), "more")
  paste0(paste(shown, collapse = ", "), rest)
}

are_within <- function(x, min, max) {
  is.numeric(x) && !anyNA(x) && all(x >= min & x <= max)
}

are_whole <- function(x, min, max) {
  are_within(x, min, max) && all(x == round(x))
}

# `min` and `max` are inclusive bounds, and `above` is an exclusive one. In all the checks, `null`
# is whether NULL is allowed.
check_number <- function(x, min = -Inf, max = 1e6, above = NULL, null = FALSE,
                         arg = caller_arg(x), call = caller_env()) {
  valid <- length(x) == 1 && are_within(x, min, max) && x > (above %||% -Inf)
  if (!valid && !(null && is.null(x))) {
    lower <- if (is.null(above)) paste("from", min) else paste("above", above)
    upper <- if (is.finite(max)) paste(" up to", big(max))
    abort_argument(x, paste0("a number ", lower, upper), null, arg, call)
  }
}

check_whole <- function(x, min, max = 1e9, null = FALSE,
                        arg = caller_arg(x), call = caller_env()) {
  if (!(length(x) == 1 && are_whole(x, min, max)) && !(null && is.null(x))) {
    abort_argument(x, paste("a whole number from", big(min), "to", big(max)), null, arg, call)
  }
}

check_widths <- function(x, arg = caller_arg(x), call = caller_env()) {
  if (!is.null(x) && !are_whole(x, 1, .Machine$double.xmax)) {
    abort_argument(x, "layer widths, which are positive whole numbers,", TRUE, arg, call)
  }
}

check_flag <- function(x, null = FALSE, arg = caller_arg(x), call = caller_env()) {
  if (!rlang::is_bool(x) && !(null && is.null(x))) {
    abort_argument(x, if (null) "TRUE, FALSE" else "TRUE or FALSE", null, arg, call)
  }
}

check_string <- function(x, null = FALSE, arg = caller_arg(x), call = caller_env()) {
  if (!(rlang::is_string(x) && nzchar(x)) && !(null && is.null(x))) {
    abort_argument(x, "a single name", null, arg, call)
  }
}

check_choice <- function(x, choices, null = FALSE, arg = caller_arg(x), call = caller_env()) {
  if (!rlang::is_string(x, choices) && !(null && is.null(x))) {
    quoted <- encodeString(choices, quote = '"')
    requirement <- if (length(choices) > 1) paste("one of", toString(quoted)) else quoted
    abort_argument(x, requirement, null, arg, call)
  }
}

# Applies a `check` for a single value to each element of `x`.
check_each <- function(x, check, ..., arg = caller_arg(x), call = caller_env()) {
  for (value in if (is.atomic(x) && length(x) > 1) x else list(x)) {
    check(value, ..., arg = arg, call = call)
  }
}

# Checks that `x` was made by the function named `helper`, such as "vae_spec", and returns it
# rebuilt by that function.
as_spec <- function(x, helper, null = FALSE, arg = caller_arg(x), call = caller_env()) {
  if (!inherits(x, paste0("vptsne_", helper)) && !(null && is.null(x))) {
    abort_argument(x, paste0("made by `", helper, "()`"), null, arg, call)
  }
  # A spec is a list, and may have been edited since its helper checked it. Fields that equal their
  # defaults are not passed, because a helper may test its arguments with `missing()`.
  defaults <- formals(helper)[names(x)]
  if (!is.null(x)) do.call(helper, unclass(x)[!as.logical(Map(identical, x, defaults))])
}
