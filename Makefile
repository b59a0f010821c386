# Each target sets up what it needs in a local virtual environment, and redoes only what changed.

PYTHON ?= python3
VENV ?= .venv
# all, host (the widest that this CPU runs), or a list such as "baseline;avx2".
ISAS ?= all
WERROR ?= OFF

BIN := $(abspath $(VENV))/bin
PIP := $(BIN)/python -m pip --quiet --disable-pip-version-check
RELEASE := build/release
SETTINGS := $(ISAS) $(WERROR)

export PATH := $(BIN):$(PATH)
# With ccache, a build for another Python compiles only the bindings again.
export CMAKE_CXX_COMPILER_LAUNCHER ?= $(shell command -v ccache)
export CCACHE_BASEDIR ?= $(CURDIR)
# Everything runs against the installed package, never against the source tree.
unexport PYTHONPATH

# Folders count too: they change when a file is removed.
SOURCES := pyproject.toml CMakeLists.txt \
  $(shell find cmake cpp python -name __pycache__ -prune -o -print)
CXX_FILES := $(shell find $(wildcard bench cpp examples tests) -name '*.[ch]pp')

.PHONY: help install demo test test-python test-cpp bench lint format docs illustrate \
  sanitize sanitize-address sanitize-thread test-windows test-aarch64 build-macos \
  test-oldest test-newest wheel test-wheel test-no-avx clean FORCE
.NOTPARALLEL:
.SECONDARY:

help: ## list these targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / { printf "make %-17s %s\n", $$1, $$2 }' Makefile

install: $(VENV)/levysde.stamp ## build the package into the virtual environment

demo: $(VENV)/plot.extra install ## run the paper's experiments and draw its figures
	$(BIN)/python -m levysde.paper

# The tests' processes fill the cores, so threads of BLAS would only wait for each other.
test-python test-oldest test-newest: export OPENBLAS_NUM_THREADS := 1

test: test-cpp test-python ## run all tests

test-python: $(VENV)/test.group install ## run the Python tests, docstrings and manual
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 $(PYTEST_FLAGS)

test-cpp: install ## run the C++ tests, and build the example against the installed library
	$(BIN)/cmake --build $(RELEASE) --target levysde_tests
	$(BIN)/ctest --test-dir $(RELEASE) --parallel 2 --output-on-failure --no-tests=error

# The tracer reads bytecode, which each Python changes. The rest here lean on a library's details.
PORTABILITY_TESTS := tests/tracing tests/test_equation.py tests/test_pickling.py \
  tests/engine/test_machine_code.py tests/test_released_results.py tests/test_pairs.py \
  tests/densities/test_periodic.py tests/paths/test_delays.py tests/paths/test_mean_fields.py

# Old libraries use what the newest of their own dependencies deprecate.
test-oldest: LENIENCY := -W ignore::DeprecationWarning
test-oldest: ## try the oldest Python and dependencies that we claim, and numba (needs micromamba)
test-newest: ## try the newest Python that we claim (needs micromamba)
test-oldest test-newest: test-%: build/%/levysde.stamp
	build/$*/env/bin/python -I tests/packaging/smoke.py
	build/$*/env/bin/python -m pytest --numprocesses auto --maxprocesses 4 \
	  $(PORTABILITY_TESTS) $(LENIENCY) $(PYTEST_FLAGS)

bench: $(VENV)/bench.extra install ## time the package against its peers
	$(BIN)/cmake --build $(RELEASE) --target levysde_bench
	$(BIN)/python -m bench --native $(RELEASE) $(BENCH_FLAGS)

lint: $(VENV)/lint.group install ## check style, types, imports and the core's stubs
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	@$(BIN)/clang-format --dry-run --Werror $(CXX_FILES)
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/stubtest levysde._core --concise --allowlist tests/stubtest_allowlist.txt

format: $(VENV)/lint.group ## reformat Python and C++
	$(BIN)/ruff format
	@$(BIN)/clang-format -i $(CXX_FILES)

docs: $(VENV)/docs.group ## build the manual into site/
	$(BIN)/mkdocs build --strict

illustrate: $(VENV)/test.group install ## run the guides and the examples, for the manual's pictures
	$(BIN)/python tools/illustrate.py

sanitize: sanitize-address sanitize-thread ## run the C++ tests under all three sanitizers

sanitize-address: SANITIZERS := address,undefined
sanitize-thread: SANITIZERS := thread
sanitize-address sanitize-thread: $(VENV)/build.group
	$(BIN)/cmake -S . -B build/$@ -G Ninja -DCMAKE_PREFIX_PATH="$(SITE_PACKAGES)" \
	  -DLEVYSDE_ISAS=host -DLEVYSDE_TESTS=ON -DLEVYSDE_SANITIZE=$(SANITIZERS)
	$(BIN)/cmake --build build/$@ --target levysde_tests
	$(BIN)/ctest --test-dir build/$@ --output-on-failure --no-tests=error

test-windows: cross-x86_64-windows-gnu ## cross-compile the C++ tests, and run them under Wine
	$(BIN)/ctest --test-dir build/$< --output-on-failure --no-tests=error

test-aarch64: cross-aarch64-linux-gnu ## the same under QEMU (needs qemu-user and libc6-arm64-cross)
	$(BIN)/ctest --test-dir build/$< --output-on-failure --no-tests=error

build-macos: cross-aarch64-macos ## cross-compile and link the C++ tests, which can't be run here

test-windows: export WINEDEBUG ?= -all
test-aarch64: export QEMU_LD_PREFIX ?= /usr/aarch64-linux-gnu
cross-x86_64-windows-gnu: EMULATOR := wine
cross-aarch64-linux-gnu: EMULATOR := qemu-aarch64
cross-%: $(VENV)/cross.group
	$(BIN)/cmake -S . -B build/$@ -G Ninja -DCMAKE_PREFIX_PATH="$(SITE_PACKAGES)" \
	  --toolchain cmake/Zig.cmake -DLEVYSDE_TARGET=$* -DCMAKE_CROSSCOMPILING_EMULATOR=$(EMULATOR) \
	  -DLEVYSDE_TESTS=ON -DLEVYSDE_WERROR=$(WERROR)
	$(BIN)/cmake --build build/$@ --target all levysde_tests

wheel: build/wheel.stamp ## build an sdist into dist/, and from it a repaired wheel into wheelhouse/

test-wheel: build/wheel-venv/stamp ## try that wheel in a clean environment, with and without llvmlite
	PATH= build/wheel-venv/bin/python -I tests/packaging/smoke.py
	build/wheel-venv/bin/python -m pip uninstall --quiet --yes llvmlite
	@rm $<
	PATH= build/wheel-venv/bin/python -I tests/packaging/smoke.py

test-no-avx: build/wheel-venv/stamp ## try that wheel on an emulated CPU without AVX (needs qemu-user)
	qemu-x86_64 -cpu Nehalem build/wheel-venv/bin/python -I tests/packaging/smoke.py baseline

clean: ## remove everything that these targets made
	rm -rf $(VENV) build dist site wheelhouse

SITE_PACKAGES = $(shell $(BIN)/python -c "import sysconfig; print(sysconfig.get_path('platlib'))")

$(VENV)/pip.stamp:
	$(PYTHON) -m venv $(VENV)
	$(PIP) install "pip>=25.1"
	@touch $@

$(VENV)/%.group: pyproject.toml $(VENV)/pip.stamp
	$(PIP) install --group $*
	@touch $@

# pip would rebuild the package to install one of its extras, so it is given the list.
$(VENV)/%.extra: $(VENV)/build.group
	$(BIN)/python -m scikit_build_core.build project-table | $(BIN)/python -c \
	  "import json, sys; print(*json.load(sys.stdin)['optional-dependencies']['$*'], sep='\n')" > $@.txt
	$(PIP) install --requirement $@.txt
	@touch $@

# Rewritten only when a setting changes.
$(RELEASE)/settings: FORCE
	@mkdir -p $(@D)
	@echo '$(SETTINGS)' | cmp -s - $@ || echo '$(SETTINGS)' > $@

# The C++ tests and the benchmark link to the libraries that this leaves in $(RELEASE).
$(VENV)/levysde.stamp: $(SOURCES) $(RELEASE)/settings $(VENV)/build.group
	@echo "Building levysde. The first time takes a minute or two."
	$(BIN)/python -m pip --disable-pip-version-check install --verbose --no-build-isolation . \
	  -C build-dir=$(RELEASE) -C "cmake.define.LEVYSDE_ISAS=$(ISAS)" \
	  -C cmake.define.LEVYSDE_WERROR=$(WERROR) -C cmake.define.LEVYSDE_TESTS=ON \
	  -C cmake.define.LEVYSDE_BENCH=ON
	@touch $@

build/%/env.stamp: pyproject.toml tools/claimed.py $(VENV)/build.group
	rm -rf $(@D)/env
	micromamba create --quiet --yes --prefix $(abspath $(@D))/env --override-channels -c conda-forge \
	  python=$$($(BIN)/python tools/claimed.py $* python) pip
	$(@D)/env/bin/python -m pip --quiet install --prefer-binary \
	  $$($(BIN)/python tools/claimed.py $* packages)
	@touch $@

# It takes Eigen from the main environment, so that the core's compilations are the same ones.
build/%/levysde.stamp: $(SOURCES) $(RELEASE)/settings build/%/env.stamp
	$(@D)/env/bin/python -m pip --quiet install --no-deps --no-build-isolation . \
	  -C build-dir=build/$*-core -C cmake.define.LEVYSDE_ISAS=host \
	  -C cmake.define.LEVYSDE_WERROR=$(WERROR) \
	  -C "cmake.define.Eigen3_DIR=$(SITE_PACKAGES)/cmeel.prefix/share/eigen3/cmake"
	@touch $@

build/wheel.stamp: $(SOURCES) $(VENV)/wheel.group
	rm -rf dist wheelhouse
	$(BIN)/python -m build
	$(BIN)/auditwheel repair dist/*.whl
	@mkdir -p $(@D) && touch $@

build/wheel-venv/stamp: build/wheel.stamp
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python -m pip install --quiet --only-binary :all: "$$(ls wheelhouse/*.whl)[plot]"
	@touch $@
