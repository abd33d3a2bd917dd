PYTHON ?= $(shell for name in python3 python3.12 python3.11 python3.10; do \
	$$name -c 'import sys; sys.exit(not (3, 10) <= sys.version_info[:2] <= (3, 12))' 2>/dev/null \
	&& echo $$name && break; done)
BIN := .venv/bin

.PHONY: demo test lint docs benchmark validate

demo: .venv/installed
	mkdir -p out
	$(BIN)/ops-milestoning demo mueller -o out/mueller.nc

test: .venv/installed-dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/installed-dev
	$(BIN)/sphinx-build -q -W docs docs/_build

benchmark: .venv/installed-dev
	PYTHONPATH=tests $(BIN)/python tests/benchmarks/run.py $(ONLY)

validate: .venv/installed-dev
	PYTHONPATH=tests $(BIN)/python tests/validation/run.py $(ONLY)

$(BIN)/pip:
	$(if $(PYTHON),,$(error ops_milestoning needs Python 3.10, 3.11 or 3.12: give make PYTHON=...))
	$(PYTHON) -m venv .venv

.venv/installed: setup.cfg | $(BIN)/pip
	$(BIN)/pip install -q -e .
	touch $@

.venv/installed-dev: setup.cfg | $(BIN)/pip
	$(BIN)/pip install -q -e '.[dev]'
	touch $@ .venv/installed
