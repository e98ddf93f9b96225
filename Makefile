PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

FIGURES = two_state_table pump_table compare_algorithms small_splitting accelerated_regeneration \
	cycle_tails permuted_tables rare_failure atoms_accuracy short_chains sequential_coverage \
	finite_horizons sampler_coverage rate_by_dimension benchmark_accuracy

.PHONY: run test figures speed versions

run: $(VENV)/.installed
	$(BIN)/jregen run pump --observe rates --compare

# A file's tests share compiled kernels, so each file stays with one worker.
PYTEST = -m pytest -q -n 2 --dist loadfile

test: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python $(PYTEST)

figures: $(VENV)/.installed-dev
	set -e; for name in $(FIGURES); do $(BIN)/python scripts/$$name.py; done

speed: $(VENV)/.installed-dev
	$(BIN)/python scripts/benchmark_speed.py

# The tests on the oldest and the newest supported Python and JAX.
OLD_PYTHON ?= python3.11
NEW_PYTHON ?= python3.13

versions:
	$(OLD_PYTHON) -m venv .venv-old
	.venv-old/bin/python -m pip install --quiet --editable '.[dev]' 'jax==0.10.*' 'jaxlib==0.10.*'
	.venv-old/bin/python $(PYTEST)
	$(NEW_PYTHON) -m venv .venv-new
	.venv-new/bin/python -m pip install --quiet --upgrade --editable '.[dev]' jax jaxlib
	.venv-new/bin/python $(PYTEST)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.installed
