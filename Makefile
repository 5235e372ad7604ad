# Every target sets up what it needs, in .venv. Only Python 3.11+, make and a C compiler are assumed.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
KERNELS := $(shell find boldscout -name '*.pyx' -o -name '*.pxd' -o -name '*.pxi' -o -name '*.h')
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint requirements.lock
BUILT_FROM := .venv/pyvenv.cfg pyproject.toml setup.py requirements.lock $(KERNELS)
DEMO := build/demo

.PHONY: demo test lint docs benchmark generated lock dist clean

demo: .venv/.installed
	rm -rf $(DEMO)
	$(BIN)/boldscout-simulate $(DEMO)/study
	$(BIN)/boldscout $(DEMO)/study $(DEMO)/results group --category-column category
	$(BIN)/boldscout-simulate $(DEMO)/study --score $(DEMO)/results

test: .venv/.tools
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile $(PYTEST_FLAGS)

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

benchmark: .venv/.tools
	$(BIN)/python -m benchmarks $(NAMES)

# The pages and the descriptor that are made from the code. A test checks that they are current.
generated: .venv/.installed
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

.venv/.installed: $(BUILT_FROM)
	$(PIP) --editable .
	touch $@

.venv/.tools: $(BUILT_FROM)
	$(PIP) --editable '.[dev]'
	touch $@ .venv/.installed
