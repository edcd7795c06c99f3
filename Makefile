BUILD ?= $(CURDIR)/out
export CARGO_TARGET_DIR ?= $(CURDIR)/target

# The commit of the last release, and the library in which `make bench` installs it.
LAST_RELEASE = 9fc1fc9
RELEASE = $(BUILD)/release-$(LAST_RELEASE)

CARGO = sh tools/cargo.sh
REQUIRE = sh tools/require.sh build
RSCRIPT = R_LIBS="$(BUILD)/library$${R_LIBS:+:$$R_LIBS}" Rscript

.PHONY: demo test lint test-engine check check-imports check-debian-13 test-conda dist check-install bench \
  document site library clean
.NOTPARALLEL:

## Maps one donor's pancreas onto another's, and writes demo.png or PICTURE.
demo: library
	$(RSCRIPT) tools/demo.R $(PICTURE)

## All linters and tests. The package check keeps only one core busy, so the rest runs beside it.
test:
	$(REQUIRE) check lint
	$(MAKE) library emulator
	cd "$(BUILD)" && rm -f vptsne_*.tar.gz && R CMD build "$(CURDIR)"
	$(MAKE) -o library -o emulator lint check-kernels test-engine check-imports & rest=$$!; \
	  $(MAKE) -o emulator check TARBALL="$$(ls "$(BUILD)"/vptsne_*.tar.gz)"; checked=$$?; \
	  wait $$rest && exit $$checked

lint: library
	$(REQUIRE) lint
	$(CARGO) fmt --all --check
	clang-format --dry-run --Werror kernels/*.cu* tests/emulator/*.cpp tests/emulator/*.h tools/*.cpp
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings
	$(RSCRIPT) tools/lint.R

test-engine: emulator
	LD_LIBRARY_PATH="$(VPTSNE_EMULATOR)/sound" $(CARGO) test --locked --package vptsne-engine -- --include-ignored

## R CMD check --as-cran, of the sources or of TARBALL, an absolute path.
check: emulator
	$(REQUIRE) check
	sh tools/check.sh "$(BUILD)/check" "$(TARBALL)"

## The demo and the help pages' examples, with no package but those that DESCRIPTION imports.
check-imports: library
	$(RSCRIPT) tools/check-imports.R

## The package check again on R 4.5 and Seurat 5, in a debootstrap folder. Takes root.
DEBIAN_13 ?= /var/tmp/vptsne-debian-13
check-debian-13:
	$(REQUIRE) debian
	sh tools/check-debian-13.sh "$(DEBIAN_13)"

## The R tests on the newest R, Seurat and ggplot2, from conda-forge. Needs micromamba.
CONDA ?= $(BUILD)/conda
test-conda:
	sh tools/test-conda.sh "$(CONDA)"

## The release tarball of the last commit, in out/dist. It installs offline.
dist:
	$(REQUIRE) check dist
	sh tools/dist.sh "$(BUILD)/dist"

## Installs from that tarball and from a git URL, and runs the README's example.
check-install: dist
	sh tools/check-install.sh "$(BUILD)"/dist/vptsne_*.tar.gz

## The figures in docs/benchmarks.md. DATA is the folder of data sets that it describes.
BENCHMARKS = real artefacts samples stress sample-speed inputs references fcs cohorts maps fastest release speed pipelines tsne scale atlas rare outliers \
  labels counts batches methods denoising scores agreement
## Those in docs/papers.md and `tuning` take hours, and run only when ONLY names them.
NEED_PYTHON = fcs speed pipelines tsne agreement convolutions
bench: library
	$(REQUIRE) bench check
	$(if $(filter $(NEED_PYTHON),$(or $(ONLY),$(BENCHMARKS))),$(MAKE) "$(BUILD)/python")
	$(if $(filter release atlas,$(or $(ONLY),$(BENCHMARKS))),$(MAKE) "$(RELEASE)")
	for script in $(or $(ONLY),$(BENCHMARKS)); do \
	  RELEASE="$(RELEASE)" PYTHONPATH="$(BUILD)/python" $(RSCRIPT) bench/$$script.R "$(DATA)" || exit 1; \
	done

$(RELEASE):
	rm -rf "$@.new" && mkdir -p "$@.new/source" "$@.new/library"
	git archive $(LAST_RELEASE) | tar -x -C "$@.new/source"
	env -u CARGO_TARGET_DIR R CMD INSTALL --library="$@.new/library" "$@.new/source"
	mv "$@.new/library" "$@" && rm -rf "$@.new"

$(BUILD)/python:
	$(REQUIRE) bench
	python3 -m pip install --quiet --target "$@" openTSNE==1.0.4 scikit-learn flowio==1.4.0 \
	  scanpy==1.11.5 pynndescent==0.5.13

## Rewrites man/ and NAMESPACE from the comments in R/.
document:
	$(REQUIRE) lint
	Rscript -e 'roxygen2::roxygenise(load_code = "source")'

## The help pages, vignettes and manual as a website, in out/site.
site: library
	$(REQUIRE) check site
	$(RSCRIPT) tools/site.R "$(BUILD)/site"

## Installs the package in out/library, leaving your own library alone.
library:
	$(REQUIRE)
	mkdir -p "$(BUILD)/library"
	R CMD INSTALL --clean --library="$(BUILD)/library" .

include tools/cuda.mk

clean:
	rm -rf out target demo.png
