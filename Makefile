# Each target makes the virtual environment that it needs.
PYTHON ?= python3
PYTEST_ARGS ?=
ASV_ARGS ?=

SOURCES := pyproject.toml meson.build meson.options $(shell find src -type f -not -name '*.pyc')
BUILD := $(CURDIR)/build/editable
DEV := PATH="$(CURDIR)/.venv/bin:$$PATH"

.PHONY: demo test test-slow lint bench clean

demo: .venv-demo/installed
	.venv-demo/bin/tiltcore info
	.venv-demo/bin/tiltcore demo

# Two processes share the cores; tests of threads ask for their own.
test: .venv/installed
	$(DEV) OMP_NUM_THREADS=1 pytest --numprocesses=2 --dist=loadfile $(PYTEST_ARGS)

test-slow: .venv/installed
	$(DEV) pytest -m slow $(PYTEST_ARGS)

lint: .venv/installed
	$(DEV) ruff check .
	$(DEV) ruff format --check .
	$(DEV) mypy
	$(DEV) cython-lint $(wildcard src/tiltcore/_kernels/*.pyx src/tiltcore/_kernels/*.pxd)
	$(DEV) MESONPY_EDITABLE_SKIP=$(BUILD) PYTHONPATH=src lint-imports

bench: .venv/benchmarking
	$(DEV) asv machine --yes > /dev/null
	$(DEV) asv run --python=same --show-stderr $(ASV_ARGS)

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

.venv/benchmarking: .venv/installed
	$(DEV) python -m pip install --quiet --group bench
	touch $@
