PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint test-integrations benchmark

demo: $(VENV)/.installed
	$(BIN)/lqrnet compare

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n auto

# mypy cannot see through the mapping of folders to packages, so it gets a tree of links.
lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typed && mkdir -p build/typed/lqrnet
	ln -s "$(CURDIR)"/core/* $(foreach d,envs wrappers learners scripts,"$(CURDIR)/$(d)") build/typed/lqrnet
	MYPYPATH=build/typed $(BIN)/mypy -p lqrnet

benchmark: $(VENV)/.installed-peers
	$(BIN)/python benchmarks/run.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@
