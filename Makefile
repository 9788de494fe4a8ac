PYTHON ?= python3
OLDEST_PYTHON ?= python3.12
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
CHECK_VERSION := import sys; sys.version_info >= (3, 11) or sys.exit("fz needs Python 3.11 or later, but %s is %s. \
	Delete .venv if there is one, and name a newer Python: make PYTHON=python3.12" % (sys.executable, sys.version.split()[0]))

.PHONY: install run test test-oldest lint bench gpu

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@$(if $(wildcard $(BIN)/python),$(BIN)/python,$(PYTHON)) -c '$(CHECK_VERSION)'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) '.[dev]'
	touch $@

run: install
	$(BIN)/fz fit --config starter

test: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile

.venv-oldest/installed: pyproject.toml constraints-oldest.txt
	test -x .venv-oldest/bin/python || $(OLDEST_PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet --constraint constraints-oldest.txt --editable '.[dev]'
	touch $@

test-oldest: .venv-oldest/installed
	.venv-oldest/bin/pytest --numprocesses 2 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: install
	$(INSTALL) '.[bench]'
	$(BIN)/python -m benchmarks $(BENCH)

gpu: install
	$(BIN)/python -m benchmarks.gpu $(if $(REHEARSE),--rehearse)
