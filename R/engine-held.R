# Packed cells are held by the engine. R's garbage collector cannot see their size, so they are
# freed here: when the user's `call` returns, or sooner inside `briefly()`.

holdings <- new.env(parent = emptyenv())

# The parts that a task of the engine packs.
run_packing <- function(task, arguments, threads, call) {
  handle <- run_engine(task, arguments, threads, call = call)
  hold(handle, call)
  list(handle)
}

hold <- function(handle, call) {
  if (!is.null(holdings$brief)) {
    holdings$brief <- c(holdings$brief, handle)
  } else if (is.environment(call)) {
    on_return(call, release, handle)
  }
}

release <- function(handle) {
  .Call(wrap__held_release, handle)
}

release_cells <- function(cells) {
  lapply(Filter(Negate(is.raw), cells$values$parts), release)
}

on_return <- function(frame, action, ...) {
  do.call(on.exit, list(as.call(list(action, ...)), add = TRUE), envir = frame)
}

# Frees what `code` packs, unless it is among the `parts` of a list in its value.
briefly <- function(code, call) {
  outer <- holdings$brief
  holdings$brief <- list()
  value <- NULL
  on.exit({
    own <- holdings$brief
    holdings$brief <- outer
    kept <- parts_in(value)
    for (handle in own) {
      if (any(vapply(kept, identical, NA, handle))) hold(handle, call) else release(handle)
    }
  })
  value <- code
  value
}

parts_in <- function(value) {
  if (is.list(value)) c(value[["parts"]], do.call(c, lapply(unname(value), parts_in)))
}

# `value` with its parts as raw vectors, which can leave this process.
portable <- function(value) {
  if (!is.list(value)) {
    return(value)
  }
  if (is.null(value[["parts"]])) {
    return(replace(value, seq_along(value), lapply(value, portable)))
  }
  as_raw <- function(part) if (is.raw(part)) part else .Call(wrap__held_bytes, part)
  replace(value, "parts", list(lapply(value$parts, as_raw)))
}
