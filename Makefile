# Each target sets up what it needs in a virtual environment.
# For another Python: make test PYTHON=python3.13 VENV=.venv-3.13
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Versions to install in place of the newest, such as jax==0.11.*
PINS ?=
LOWEST := $(shell grep -oE '"[a-z-]+>=[0-9.]+"' pyproject.toml | tr -d '"' | tr '>' '=')
PYTEST := $(BIN)/python -m pytest --numprocesses=2 --dist=worksteal

# Only the modules that are imported get compiled, and each only once.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs figures test test-all test-backend test-lowest lint

demo: $(VENV)/.plot
	$(BIN)/python examples/demo.py

# A warning or a dead link fails the build. The site starts at build/site/index.html.
docs: $(VENV)/.docs
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet --conf-dir docs \
		--doctree-dir build/doctrees . build/site

# The pictures of the manual, and the outputs of the notebooks.
figures: $(VENV)/.test
	$(BIN)/python examples/figures.py

test: $(VENV)/.test
	$(PYTEST) -m "not slow"

test-all: $(VENV)/.test
	$(PYTEST)

# What depends on the version of jaxlib.
test-backend: $(VENV)/.test
	$(PYTEST) tests/test_backend.py tests/test_cache.py tests/test_xla_quirks.py \
		tests/inference/test_cores.py

# The short tier on the lowest version of every dependency. It needs Python 3.11.
test-lowest:
	$(MAKE) test VENV=.venv-lowest PINS="$(LOWEST)"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A stamp for each extra that has been installed.
$(VENV)/.plot $(VENV)/.test $(VENV)/.docs $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]" $(PINS:%='%')
	touch $@
