VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := PYTHON="$(PYTHON)" bash scripts/install.sh $(VENV)
PYTEST := $(BIN)/pytest --numprocesses 2 --dist worksteal --ignore tests/containers
SOURCES := __init__.py __main__.py api.py py.typed alice bob channel cli common lab node testing

.PHONY: demo install dev test test-slow test-all test-containers lint typecheck clean

demo: install
	$(BIN)/qke demo $(ARGS)

install: $(VENV)/.installed

dev: $(VENV)/.dev

test: dev
	$(PYTEST) -m 'not slow' $(ARGS)

# pytest exits with 5 if ARGS selects no slow test.
test-slow: dev
	$(PYTEST) -m slow $(ARGS) $(if $(ARGS),|| test $$? = 5)

test-all: test test-slow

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

$(VENV)/.installed: pyproject.toml constraints.txt
	@echo "Installing qke into $(VENV). The first time, pip takes a few minutes:"
	@$(INSTALL) .
	@touch $@

$(VENV)/.dev: pyproject.toml constraints.txt
	@echo "Installing qke and its test tools into $(VENV)"
	@$(INSTALL) '.[dev]'
	@touch $@ $(VENV)/.installed
