PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
CHECK_VERSION := import sys; sys.exit(sys.version_info < (3, 11) and "Quietcount needs Python 3.11 or later. Try: make PYTHON=python3.11")
# The folder of public tables that the benchmarks read. docs/reference/accuracy.md lists its files.
DATA ?= data

.PHONY: demo test test-slow lint simulate mutation bench bench-accuracy

demo: $(VENV)/.service
	$(BIN)/quietcount serve --demo $(ARGS)

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 -m "not slow" $(ARGS)

test-slow: $(VENV)/.dev
	$(BIN)/pytest -n 2 -m slow $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# ARGS may be --lives N or --minutes N, --seed FIRST and --processes N.
simulate: $(VENV)/.dev
	$(BIN)/python -m tests.simulation $(ARGS)

# Too slow for CI. ARGS may name one package: core/privacy or ledger.
mutation: $(VENV)/.dev $(VENV)/.mutation
	nice $(BIN)/python -m tests.mutation $(ARGS)

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(DATA) $(ARGS)

bench-accuracy: $(VENV)/.bench
	$(BIN)/python -m benchmarks.accuracy $(DATA) $(ARGS)

# Checked on every run: a `venv` that failed half way leaves a Python without pip.
$(VENV)/pyvenv.cfg: FORCE
	@$(BIN)/python -c '$(CHECK_VERSION)' 2>/dev/null && $(BIN)/python -m pip --version >/dev/null 2>&1 || { \
	  $(PYTHON) -c '$(CHECK_VERSION)' && \
	  rm -rf $(BIN)/python $(BIN)/python3* $(VENV)/lib/python3*/site-packages/pip $(VENV)/lib/python3*/site-packages/pip-* && \
	  $(PYTHON) -m venv $(VENV); }

FORCE:

# The compose file's secrets. PostgreSQL keeps its first password, so they are written only once.
.env:
	@umask 077 && $(PYTHON) -c 'import os, secrets; [print(name, os.environ.get(name) or secrets.token_hex(32), sep="=") for name in ("POSTGRES_PASSWORD", "QUIETCOUNT_ADMIN_KEY")]' > $@
	@echo "Wrote the database's password and the admin key to .env."

.DELETE_ON_ERROR:

$(VENV)/.service: pyproject.toml constraints.txt $(VENV)/pyvenv.cfg
	@echo "Installing Quietcount into $(VENV). The first time takes a minute."
	$(INSTALL) -e .
	@touch $@

$(VENV)/.dev $(VENV)/.bench $(VENV)/.mutation: $(VENV)/.%: pyproject.toml constraints.txt $(VENV)/pyvenv.cfg
	$(INSTALL) -e '.[$*]'
	@touch $@ $(VENV)/.service
