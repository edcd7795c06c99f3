# Lists the devices, reads the argument `device`, and words the errors of a GPU that cannot be used.

#' List the devices that vptsne can compute on
#'
#' `device = "cuda"` in [vptsne()], [predict.vptsne()], [score_cells()] and [tsne_layout()] runs the
#' networks, the neighbour search, the losses and t-SNE's forces on an NVIDIA GPU; `"cuda:1"` picks
#' the second. It needs compute capability 6.0 and a driver for CUDA 11.8 or newer, but no CUDA
#' toolkit. A model fitted on either device works on the other.
#'
#' **The kernels have been compiled and emulated, but have not run on a GPU.** So the first use of
#' a GPU in a session, this function included, compares every kernel with the CPU, and refuses the
#' GPU if one differs.
#'
#' @return A data frame with a row per device: the `device` to ask for, its `name`, its `memory` in
#'   bytes, whether it is `usable`, and if not the `reason`.
#' @examples
#' vptsne_devices()
#' @export
vptsne_devices <- function() {
  gpus <- run_engine("gpus", list(), threads = 1)
  reason <- function(fault) paste(gpu_cause(fault$detail), gpu_cure(fault$failure))
  rows <- lapply(seq_along(gpus), function(i) {
    gpu <- gpus[[i]]
    data.frame(
      device = if (i == 1) "cuda" else paste0("cuda:", i - 1),
      name = gpu$name %||% NA_character_,
      memory = gpu$bytes %||% NA_real_,
      usable = is.null(gpu$fault),
      reason = if (is.null(gpu$fault)) NA_character_ else reason(gpu$fault)
    )
  })
  cpu <- data.frame(device = "cpu", name = R.version$arch, memory = NA, usable = TRUE, reason = NA)
  do.call(rbind, c(list(cpu), rows))
}

# The 0-based number of the GPU that `device` names, or NULL for the CPU.
resolve_device <- function(device, call = caller_env()) {
  if (!rlang::is_string(device) || !grepl("^(cpu|cuda(:[0-9]{1,4})?)$", device, useBytes = TRUE)) {
    abort_argument(device, '"cpu", "cuda", or a numbered GPU like "cuda:1"', FALSE, "device", call)
  }
  switch(device, cpu = NULL, cuda = 0, as.numeric(sub("cuda:", "", device)))
}

gpu_cause <- function(detail) {
  paste0(toupper(substr(detail, 1, 1)), substring(detail, 2), ".")
}

gpu_cure <- function(failure) {
  switch(failure,
    gpu_not_built = "Install it again with Rust 1.88 or newer.",
    gpu_no_driver = "Install NVIDIA's driver; the CUDA toolkit is not needed.",
    gpu_stub = "Install NVIDIA's driver, and take the toolkit's stubs folder off the library path.",
    gpu_old_driver = "Update it to one for CUDA 11.8 or newer (version 520).",
    gpu_absent = "GPUs are numbered from 0. Check nvidia-smi and CUDA_VISIBLE_DEVICES.",
    gpu_old = "Use a GPU of compute capability 6.0 or higher.",
    gpu_memory = "Free some GPU memory, or use smaller layers or a smaller `batch_size`.",
    gpu_mismatch = "Its results cannot be trusted. Please report this.",
    gpu_forked = "CUDA does not survive a fork. Use socket workers.",
    "Restart R before using the GPU again."
  )
}
