PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs outputs bench

demo: $(VENV)/.product
	$(BIN)/mcjax demo

test: $(VENV)/.tools
	$(BIN)/pytest -q -n 2 --dist loadfile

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

$(VENV)/.product: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.tools: $(VENV)/.product
	$(BIN)/pip install --quiet --editable ".[test,lint]"
	touch $@
