# Manages the lifetime of packed cells, which live in the engine's memory behind handles. R's
# garbage collector cannot see their size, so they are freed explicitly: when the user's `call`
# returns, or sooner inside `with_packing_scope()`.

# `holdings$scope` lists the handles made in the innermost `with_packing_scope()`, and is NULL
# outside one.
holdings <- new.env(parent = emptyenv())

# Runs an engine task that packs cells, and returns the `parts` for `packed_cells()`.
run_packing <- function(task, arguments, threads, call) {
  handle <- run_engine(task, arguments, threads, call = call)
  hold(handle, call)
  list(handle)
}

# Schedules the release of a handle: at the end of the enclosing `with_packing_scope()`, or else
# when the function running in the frame `call` returns.
hold <- function(handle, call) {
  if (!is.null(holdings$scope)) {
    holdings$scope <- c(holdings$scope, handle)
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

# Adds `action(...)` to the exit handlers of the function running in `frame`.
on_return <- function(frame, action, ...) {
  do.call(on.exit, list(as.call(list(action, ...)), add = TRUE), envir = frame)
}

# Evaluates `code`, and then frees the cells that it packed. Handles in an element named `parts`, at
# any depth of the returned value, are kept.
with_packing_scope <- function(code, call) {
  outer <- holdings$scope
  holdings$scope <- list()
  value <- NULL
  on.exit({
    made <- holdings$scope
    holdings$scope <- outer
    kept <- parts_in(value)
    for (handle in made) {
      if (any(vapply(kept, identical, NA, handle))) hold(handle, call) else release(handle)
    }
  })
  value <- code
  value
}

parts_in <- function(value) {
  if (is.list(value)) c(value[["parts"]], do.call(c, lapply(unname(value), parts_in)))
}

# Returns `value` with the handles in its `parts` replaced by raw vectors, which can be sent to
# another process.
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
