PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
# Kernels that an earlier, plain install cached there would hide the checkout.
UNSHADOW := rm -rf $(VENV)/lib/python*/site-packages/qke
SOURCES := __init__.py __main__.py api.py py.typed alice bob channel cli common lab

.PHONY: demo install dev test test-containers lint typecheck clean

demo: install
	$(BIN)/qke demo $(ARGS)

install: $(VENV)/.installed

dev: $(VENV)/.dev

test: dev
	$(BIN)/pytest --numprocesses 2 --dist worksteal --ignore tests/containers $(ARGS)

test-containers: dev
	$(BIN)/pytest tests/containers $(ARGS)

lint: dev typecheck
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports

# The folders install as qke.*, so mypy reads them through a folder of that name.
typecheck: dev
	mkdir -p build/typing/qke
	for source in $(SOURCES); do ln -sfn ../../../$$source build/typing/qke/$$source; done
	$(BIN)/mypy --package qke

clean:
	rm -rf $(VENV) build dist *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing qke into $(VENV)"
	@$(INSTALL) .
	@$(UNSHADOW)
	@touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing qke and its test tools into $(VENV)"
	@$(INSTALL) '.[dev]'
	@$(UNSHADOW)
	@touch $@ $(VENV)/.installed
