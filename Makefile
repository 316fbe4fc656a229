# Every target makes its own environment in .venv. Choose the interpreter with PYTHON=python3.13.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip --quiet --disable-pip-version-check

.PHONY: demo test test-slow hil lint format bench

demo: .venv/.installed
	@$(BIN)/qaoi demo

test: lint
	$(BIN)/python -m pytest -n auto --dist worksteal

test-slow: .venv/.installed-test
	$(BIN)/python -m pytest -n auto --dist worksteal -m slow

# On the virtual board, or on a real one with PORT=/dev/ttyACM0.
hil: .venv/.installed-test
	$(BIN)/python -m pytest hil_tests $(if $(PORT),--port='$(PORT)',-n auto)

lint: .venv/.installed-test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	STUBS=.venv/stubs-rp2 $(BIN)/mypy --config-file mypy-firmware.ini
	STUBS=.venv/stubs-esp32 $(BIN)/mypy --config-file mypy-firmware.ini

format: .venv/.installed-test
	$(BIN)/ruff check --fix
	$(BIN)/ruff format

bench: .venv/.installed-bench
	$(BIN)/python benchmarks/solver.py
	$(BIN)/python benchmarks/long_plans.py river
	$(BIN)/python benchmarks/node.py
	$(BIN)/python benchmarks/c_library.py
	$(BIN)/python benchmarks/fleet.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"qaoi needs Python 3.11 or later; name one, as in: make demo PYTHON=python3.13")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(PIP) install --editable .
	@touch $@

# The MicroPython stubs describe another standard library, so they get a folder of their own.
.venv/.installed-test: pyproject.toml | $(BIN)/python
	$(PIP) install 'pip>=25.1'
	$(PIP) install --editable '.[test]'
	$(PIP) install --group stubs-rp2 --target .venv/stubs-rp2 --upgrade
	$(PIP) install --group stubs-esp32 --target .venv/stubs-esp32 --upgrade
	@touch $@ .venv/.installed

.venv/.installed-bench: pyproject.toml | $(BIN)/python
	$(PIP) install --editable '.[bench]'
	@touch $@ .venv/.installed
