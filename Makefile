PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo tools test lint docs outputs bench

demo: $(VENV)/.product
	$(BIN)/mcjax demo

tools: $(VENV)/.tools

# Each worker takes a run of neighbouring tests, which share compiled code, and then helps the other.
test: $(VENV)/.tools
	$(BIN)/pytest -q -n 2 --dist worksteal --durations=10

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.tools
	$(BIN)/mkdocs build --strict

outputs: $(VENV)/.tools
	$(BIN)/python -m tests.manual

bench: $(VENV)/.tools
	$(BIN)/python -m benchmarks

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.tools: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[test,lint]"
	touch $@ $(VENV)/.product
