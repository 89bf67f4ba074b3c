# Each target makes the virtual environment that it needs.
PYTHON ?= python3
PYTEST_ARGS ?=
ASV_ARGS ?=
FUZZ_SECONDS ?= 60

SOURCES := pyproject.toml meson.build meson.options $(shell find src -type f -not -name '*.pyc')
BUILD := $(CURDIR)/build/editable
DEV := PATH="$(CURDIR)/.venv/bin:$$PATH"
COMMA := ,
# Two processes share the cores; tests of threads ask for their own.
PYTEST = OMP_NUM_THREADS=1 pytest --numprocesses=2 --dist=loadfile $(PYTEST_ARGS)
SANITIZING = LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0 UBSAN_OPTIONS=halt_on_error=1:print_stacktrace=1

# Builds the package into a folder of its own, and runs the tests on that in place of the editable install.
define test_build
	$(DEV) python -m pip install --quiet --no-deps --no-build-isolation --upgrade --target build/$@/site . \
		-Cbuild-dir=build/$@/meson $(addprefix -Csetup-args=,$(1))
	$(DEV) MESONPY_EDITABLE_SKIP=$(BUILD) PYTHONPATH=$(CURDIR)/build/$@/site $(2) $(PYTEST)
endef

.PHONY: demo test test-slow test-bounds test-sanitizers test-lowest fuzz lint docs bench dist check-wheel check-git clean

demo: .venv-demo/installed
	.venv-demo/bin/tiltcore info
	.venv-demo/bin/tiltcore demo

test: .venv/installed
	$(DEV) $(PYTEST)

test-slow: .venv/installed
	$(DEV) pytest -m slow $(PYTEST_ARGS)

test-bounds: .venv/installed
	$(call test_build,-Dbounds_checks=true -Doptimization=1)

# Python is not instrumented, so the runtime is preloaded; libstdc++ lets it intercept the exceptions of other packages.
test-sanitizers: .venv/installed
	$(call test_build,-Db_sanitize=address$(COMMA)undefined -Db_lundef=false -Doptimization=1,$(SANITIZING))

test-lowest: dist
	$(PYTHON) -m venv --clear build/lowest
	build/lowest/bin/python -m pip install --quiet "pip>=25.1"
	build/lowest/bin/python -m pip install --quiet --group test $$($(PYTHON) tools/lowest.py) dist/*.whl
	PATH="$(CURDIR)/build/lowest/bin:$$PATH" $(PYTEST) -W "ignore::DeprecationWarning"

fuzz: .venv/installed
	$(DEV) FUZZ_SECONDS=$(FUZZ_SECONDS) pytest tests/test_fuzz.py

lint: .venv/installed
	$(DEV) ruff check .
	$(DEV) ruff format --check .
	$(DEV) mypy
	$(DEV) cython-lint $(wildcard src/tiltcore/_kernels/*.pyx src/tiltcore/_kernels/*.pxd)
	$(DEV) MESONPY_EDITABLE_SKIP=$(BUILD) PYTHONPATH=src lint-imports

docs: .venv/docs-group
	$(DEV) mkdocs build --strict

bench: .venv/bench-group
	$(DEV) asv machine --yes > /dev/null
	$(DEV) asv run --python=same --show-stderr $(ASV_ARGS)

# The sdist holds committed files only, and the wheel is built from it.
dist: .venv/dist-group
	rm -rf dist build/unrepaired
	$(DEV) python -m build --outdir build/unrepaired
	$(DEV) auditwheel repair --wheel-dir dist build/unrepaired/*.whl
	cp build/unrepaired/*.tar.gz dist

check-wheel: dist
	PYTHON=$(PYTHON) tools/check_install.sh dist/*.whl

check-git:
	PYTHON=$(PYTHON) tools/check_install.sh "git+file://$(CURDIR)" -Csetup-args=-Dopenmp=disabled

clean:
	rm -rf .venv .venv-demo .asv build dist

# A wheel with the core dependencies only, as a user would have it.
.venv-demo/installed: $(SOURCES)
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/python -m pip install --quiet .
	touch $@

# An editable install rebuilds on import, so its build tools must stay in the environment.
.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(DEV) python -m pip install --quiet "pip>=25.1"
	$(DEV) python -m pip install --quiet --group build --group test --group lint
	$(DEV) python -m pip install --quiet --no-build-isolation --editable . -Cbuild-dir=$(BUILD)
	touch $@

.venv/%-group: .venv/installed
	$(DEV) python -m pip install --quiet --group $*
	touch $@
