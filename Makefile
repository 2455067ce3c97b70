PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
WHICH := import sys; print(sys.base_prefix, *sys.version_info[:2])

.PHONY: demo test quick lint bench api venv

demo: .venv/has-setupq
	$(BIN)/setupq compare paper-9 --train --algo model-free --unaided --overwrite --out runs/demo

test: .venv/has-dev
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

quick: .venv/has-dev
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile -m "not slow"

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: .venv/has-bench
	$(BIN)/python -m benchmarks.speed

api: .venv/has-setupq
	$(BIN)/python docs/make_api.py

venv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || { \
	  echo "setupq needs Python 3.11 or later, which $(PYTHON) is not. Name one, as in: make PYTHON=python3.12" >&2; exit 2; }
	@test -e .venv || $(PYTHON) -m venv .venv || { rm -rf .venv; exit 2; }
	@test "$$($(BIN)/python -c '$(WHICH)' 2>/dev/null)" = "$$($(PYTHON) -c '$(WHICH)')" || { \
	  echo ".venv was made by another Python than $(PYTHON). Delete .venv, or name that one: make PYTHON=..." >&2; exit 2; }

.venv/has-setupq: pyproject.toml constraints.txt | venv
	$(INSTALL) --editable .
	touch $@

.venv/has-%: pyproject.toml constraints.txt | venv
	$(INSTALL) --editable '.[$*]'
	touch $@ .venv/has-setupq
