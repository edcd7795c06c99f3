# Compiling the kernels with NVRTC, and running them in the emulator. Included by the Makefile.

# The committed PTX comes from the oldest toolkit that we support, so that every driver since can
# load it. The oldest architecture is also in the engine's cuda/driver.rs.
OLDEST = 60
COMMON = 75 80 90
NEWEST = 121
WHEELS = nvidia-cuda-nvrtc-cu11==11.8.89 nvidia-cuda-runtime-cu11==11.8.89 nvidia-cuda-nvrtc==13.0.88 \
  nvidia-cuda-nvcc-cu11==11.8.89 nvidia-cuda-nvcc==13.0.88

NVIDIA = $(BUILD)/wheels/nvidia
OLD_LIB = $(NVIDIA)/cuda_nvrtc/lib
NEW_LIB = $(NVIDIA)/cu13/lib
NVRTC_OPTIONS = kernels/all.cu --std=c++17 --include-path=kernels
OLD_NVRTC = LD_LIBRARY_PATH="$(OLD_LIB)" "$(BUILD)/nvrtc" libnvrtc.so.11.2 $(NVRTC_OPTIONS)
NEW_NVRTC = LD_LIBRARY_PATH="$(NEW_LIB)" "$(BUILD)/nvrtc" libnvrtc.so.13 $(NVRTC_OPTIONS)
PTXAS_OPTIONS = kernels/kernels.ptx --output-file /dev/null --warning-as-error --warn-on-spills \
  --warn-on-local-memory-usage
export VPTSNE_EMULATOR = $(BUILD)/emulator

.PHONY: ptx check-kernels emulator test-gpu

$(BUILD)/nvrtc: tools/nvrtc.cpp tools/cuda.mk
	sh tools/require.sh cuda
	python3 -m pip install --quiet --upgrade --no-deps --target "$(BUILD)/wheels" $(WHEELS)
	g++ -std=c++17 -Wall -Wextra -Werror -isystem "$(NVIDIA)/cuda_nvrtc/include" $< -ldl -o "$@"

## Rewrites the PTX that the engine embeds.
ptx: $(BUILD)/nvrtc
	$(OLD_NVRTC) --gpu-architecture=compute_$(OLDEST) >"$(BUILD)/kernels.ptx"
	cp "$(BUILD)/kernels.ptx" kernels/kernels.ptx

## The kernels compile for the oldest and newest architectures. The PTX is not stale, and assembles
## with every value in a register.
check-kernels: $(BUILD)/nvrtc
	$(OLD_NVRTC) --gpu-architecture=sm_$(OLDEST) >/dev/null
	$(NEW_NVRTC) --gpu-architecture=sm_$(NEWEST) >/dev/null
	$(OLD_NVRTC) --gpu-architecture=compute_$(OLDEST) | cmp - kernels/kernels.ptx || \
	  { echo "kernels/kernels.ptx is stale. Run: make ptx" >&2; exit 1; }
	"$(NVIDIA)/cuda_nvcc/bin/ptxas" $(PTXAS_OPTIONS) --gpu-name sm_$(OLDEST)
	for gpu in $(COMMON) $(NEWEST); do \
	  "$(NVIDIA)/cu13/bin/ptxas" $(PTXAS_OPTIONS) --gpu-name sm_$$gpu || exit 1; \
	done

## Stand-ins for the driver library: a sound one, and some with a fault planted in a kernel.
emulator: $(BUILD)/nvrtc
	sh tests/emulator/build.sh "$(NVIDIA)/cuda_runtime/include" "$(VPTSNE_EMULATOR)"

## The same tests, and a benchmark, on a real GPU.
test-gpu: library
	$(REQUIRE) check
	$(CARGO) test --locked --package vptsne-engine --lib -- --ignored on_the_gpu
	VPTSNE_TEST_GPU=true $(RSCRIPT) -e 'testthat::test_dir("tests/testthat", "devices", package = "vptsne", load_package = "installed")'
	$(RSCRIPT) bench/gpu.R
