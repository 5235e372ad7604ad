# Every target sets up what it needs, in .venv. Only Python 3.11+, make and a C compiler are assumed.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
KERNELS := $(shell find boldscout -name '*.pyx' -o -name '*.pxd' -o -name '*.pxi' -o -name '*.h')
# Python compiles the modules that it imports, which are a small part of those installed.
PIP := $(BIN)/python -m pip install --no-compile --disable-pip-version-check --constraint requirements.lock
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile
DEMO := build/demo

.PHONY: demo test test-slow test-long lint docs gallery benchmark generated lock dist clean

demo: .venv/.installed
	rm -rf $(DEMO)
	$(BIN)/boldscout-simulate $(DEMO)/study
	$(BIN)/boldscout $(DEMO)/study $(DEMO)/results group --category-column category
	$(BIN)/boldscout-simulate $(DEMO)/study --score $(DEMO)/results

test: .venv/.tools
	$(PYTEST) -m 'not slow and not long' $(PYTEST_FLAGS)

test-slow: .venv/.tools
	$(PYTEST) -m 'slow and not long' $(PYTEST_FLAGS)

test-long: .venv/.tools
	$(PYTEST) -m long $(PYTEST_FLAGS)

# mypy does not follow setup.py's mapping of folders, so it gets links laid out as installed.
lint: .venv/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(BIN):$$PATH" cython-lint $(filter-out %.h,$(KERNELS))
	$(BIN)/hadolint Dockerfile
	rm -rf build/typecheck/boldscout
	mkdir -p build/typecheck/boldscout
	ln -s $(CURDIR)/boldscout/* $(CURDIR)/workflows $(CURDIR)/bids_app build/typecheck/boldscout/
	cd build/typecheck && $(BIN)/mypy --config-file $(CURDIR)/pyproject.toml -p boldscout

docs: .venv/.tools
	$(BIN)/mkdocs build --strict

gallery: .venv/.tools
	$(BIN)/python -m scripts.gallery $(NAMES)

benchmark: .venv/.tools
	$(BIN)/python -m benchmarks $(NAMES)

# The pages and the descriptor that are made from the code. A test checks that they are current.
generated: .venv/.tools
	$(BIN)/python -m scripts.generate

lock: .venv/.tools
	$(BIN)/uv pip compile --quiet --upgrade --universal --python-version 3.11 --no-header \
		--no-annotate --extra dev --output-file requirements.lock pyproject.toml

dist: .venv/.tools
	$(BIN)/python -m build

clean:
	rm -rf .venv build dist site *.egg-info
	find boldscout -name '*.so' -delete

.venv/pyvenv.cfg:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "boldscout needs Python 3.11+: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.builders: .venv/pyvenv.cfg pyproject.toml requirements.lock
	@echo "==> Installing what the kernels are built with (step 1 of 3)"
	@$(BIN)/python -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["build-system"]["requires"], sep="\n")' >$@.txt
	@$(PIP) --requirement $@.txt
	@touch $@

.venv/.kernels: .venv/.builders setup.py $(KERNELS)
	@echo "==> Compiling the kernels that have changed (step 2 of 3)"
	@$(BIN)/python setup.py --quiet build_ext --inplace
	@touch $@

.venv/.installed: .venv/.builders setup.py | .venv/.kernels
	@echo "==> Installing boldscout and its dependencies (step 3 of 3)"
	@$(PIP) --no-build-isolation --editable .
	@touch $@

.venv/.tools: .venv/.installed
	@echo "==> Installing the tools for tests, linting and the manual"
	@$(PIP) --quiet --no-build-isolation --editable '.[dev]'
	@touch $@
