PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4

.PHONY: install demo test examples lint docs benchmarks

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[all]"
	touch $@

demo: install
	$(BIN)/lqkd study vpp50 --out out/vpp50

test: install
	$(PYTEST) --dist loadfile -m "not examples"

examples: install
	$(PYTEST) --dist worksteal -m examples

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs out/docs
	@echo "The manual is out/docs/index.html"

benchmarks: install
	$(BIN)/python -m benchmarks
