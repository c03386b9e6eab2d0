# A thin layer over CMake that also does the set-up. Packagers run cmake itself, which downloads nothing.
BUILD ?= build
JOBS ?= $(shell getconf _NPROCESSORS_ONLN)
CMAKE_FLAGS ?=
CTEST_FLAGS ?=
export MUCKLE_DEPS ?= $(CURDIR)/build/deps
MAKEFLAGS += --no-print-directory

configure = cmake -S . -B $(BUILD) --log-level=WARNING -DMUCKLE_DEPS=$(MUCKLE_DEPS) $(1) $(CMAKE_FLAGS) >/dev/null

.PHONY: all demo test lint clean

all:
	@scripts/setup.sh build
	@$(call configure)
	@cmake --build $(BUILD) -j $(JOBS) --target product

demo: all
	@$(BUILD)/muckle demo

test:
	@scripts/setup.sh build test
	@$(call configure,-DMUCKLE_TESTS=ON)
	@cmake --build $(BUILD) -j $(JOBS)
	@ctest --test-dir $(BUILD) -j $(JOBS) --output-on-failure --no-tests=error $(CTEST_FLAGS)

lint:
	@scripts/setup.sh build test lint
	@scripts/lint.sh

clean:
	rm -rf $(BUILD)
