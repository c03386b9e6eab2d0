# A thin layer over CMake that also does the set-up. Packagers run cmake itself, which downloads nothing.
BUILD ?= build
# openssl or aws-lc. A build folder keeps its choice, so that `make install` installs what `make` built.
CRYPTO ?= $(or $(shell sed -n 's/^MUCKLE_CRYPTO:STRING=//p' $(BUILD)/CMakeCache.txt 2>/dev/null),openssl)
override CRYPTO := $(CRYPTO)
ifeq ($(filter openssl aws-lc,$(CRYPTO)),)
$(error CRYPTO=$(CRYPTO) is no crypto library that Muckle knows; choose openssl or aws-lc)
endif
JOBS ?= $(shell getconf _NPROCESSORS_ONLN)
# Most tests wait for timers, so more of them than cores run at once.
TEST_JOBS ?= $(shell echo $$((3 * $(JOBS))))
CMAKE_FLAGS ?=
CTEST_FLAGS ?=
CTEST_LABELS = -LE long
TEST_TARGETS = all
PYTEST_FLAGS ?=
PARTS =
PREFIX ?= /usr/local
export MUCKLE_DEPS ?= $(CURDIR)/build/deps
MAKEFLAGS += --no-print-directory

setup = scripts/setup.sh build $(filter aws-lc,$(CRYPTO))
configure = cmake -S . -B $(BUILD) --log-level=WARNING -DMUCKLE_DEPS="$(MUCKLE_DEPS)" -DMUCKLE_CRYPTO=$(CRYPTO) $(1) \
    $(CMAKE_FLAGS) >/dev/null
compile = $(if $(VERBOSE),,scripts/progress.sh) cmake --build $(BUILD) -j $(JOBS)

.PHONY: all demo test test-long guest test-kernel coverage benchmarks bench bench-page install package prove lint clean

all:
	@$(setup)
	@$(call configure)
	@$(compile) --target product

demo: all
	@$(BUILD)/muckle demo

test:
	@$(setup) test
	@$(call configure,-DMUCKLE_TESTS=ON)
	@$(compile) --target $(TEST_TARGETS)
	@ctest --test-dir $(BUILD) -j $(TEST_JOBS) --output-on-failure --no-tests=error $(CTEST_LABELS) $(CTEST_FLAGS)

test-long:
	@$(MAKE) test CTEST_LABELS="-L long"

# The disk from which test-kernel boots. It is made again only when it lacks something.
guest: package
	@scripts/setup.sh kernel
	@scripts/build-release.sh
	@set -- "$(MUCKLE_DEPS)"/release/muckle_*.deb; [ -f "$$1" ] || set --; \
	tests/kernel/make-image.sh "$(MUCKLE_DEPS)/guest" $(BUILD)/muckle_*.deb "$$@"

test-kernel: guest
	@MUCKLE_BUILD="$(BUILD)" /usr/bin/python3 -B -m pytest -v -rs -p no:cacheprovider tests/kernel $(PYTEST_FLAGS)

# The libraries' lines run by the unit tests and those of `muckle qkd`, without the outside vectors. It fails under 90%.
# Threads race on the counters, which can leave a negative one that gcovr must skip.
coverage: override BUILD := $(BUILD)/coverage
coverage:
	@$(setup) test coverage
	@$(call configure,-DMUCKLE_TESTS=ON -DCMAKE_C_COMPILER=gcc -DCMAKE_BUILD_TYPE=Debug -DCMAKE_C_FLAGS="--coverage -Og")
	@$(compile)
	@find $(BUILD) -name '*.gcda' -delete
	@ctest --test-dir $(BUILD) -j $(JOBS) --output-on-failure -R '^(crypto|kem|pki|protocol|security|qkd)_|^program_qkd$$' \
	    -LE vectors -E every_byte $(CTEST_FLAGS)
	@gcovr --gcov-ignore-parse-errors --root . --filter lib/ --fail-under-line 90 \
	    $(BUILD)/lib/CMakeFiles/muckle_base_objects.dir $(BUILD)/lib/CMakeFiles/muckle_core_objects.dir \
	    $(BUILD)/lib/CMakeFiles/muckle_qkd_objects.dir

benchmarks:
	@$(setup) test bench
	@$(call configure,-DMUCKLE_TESTS=ON)
	@$(compile) --target benchmarks

# Both builds, each from a folder of its own, and the last release take turns in one run. PARTS chooses some of it.
bench:
	@$(MAKE) benchmarks CRYPTO=openssl BUILD=$(BUILD)/with-openssl
	@scripts/build-release.sh || echo "SKIPPED: the last release did not build"
	@if scripts/setup.sh aws-lc; then other=$(BUILD)/with-aws-lc; $(MAKE) benchmarks CRYPTO=aws-lc BUILD=$$other; \
	else other=; echo "SKIPPED: the build with AWS-LC"; fi && \
	python3 -B bench/run.py $(BUILD)/bench.json $(BUILD)/with-openssl $${other:+--aws-lc "$$other"} \
	    --release "$(MUCKLE_DEPS)/release/muckle" $(PARTS)

bench-page: bench
	@python3 -B bench/page.py $(BUILD)/bench.json docs

install:
	@$(setup) install
	@$(call configure,-DCMAKE_INSTALL_PREFIX="$(PREFIX)")
	@$(compile) --target product man_pages
	@DESTDIR="$(DESTDIR)" packaging/install.sh $(BUILD) "$(PREFIX)"

# In a folder of its own, so that no flag of a developer's build ends up in the package.
package: override BUILD := $(BUILD)/package
package:
	@$(setup) install package
	@$(call configure,-DCMAKE_INSTALL_PREFIX=/usr -DCMAKE_C_FLAGS="-ffile-prefix-map='$(CURDIR)'=.")
	@$(compile)
	@packaging/make-deb.sh $(BUILD) $(BUILD)/..

prove:
	@scripts/setup.sh prove
	@python3 -B proof/prove.py

lint:
	@$(setup) test lint
	@scripts/lint.sh

clean:
	rm -rf $(BUILD)
