PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

FIGURES = two_state_table pump_table compare_algorithms small_splitting accelerated_regeneration \
	cycle_tails permuted_tables rare_failure atoms_accuracy short_chains sequential_coverage \
	finite_horizons sampler_coverage rate_by_dimension benchmark_accuracy \
	spectral_accuracy sampler_accuracy thinned_weights reliability derivative_coverage tavc_coverage \
	fitted_weights derivative_speed sweep_page spread

.PHONY: run lint quick test docs figures speed gpu-check speed-newest versions newest

run: $(VENV)/.installed
	$(BIN)/jregen run pump --observe rates --compare

# A file's tests share compiled kernels, so each file stays with one worker.
PYTEST = -m pytest -q -n 2 --dist loadfile

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

quick: lint
	$(BIN)/python $(PYTEST) --compile-quickly @tests/quick.txt

test: lint
	$(BIN)/python $(PYTEST) -m optimised
	$(BIN)/python $(PYTEST) -m 'not optimised' --compile-quickly

# Any warning fails the build, and a broken link gives one.
docs: $(VENV)/.installed-docs
	rm -rf site
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . site
	@echo "Open site/index.html"

figures: $(VENV)/.installed-dev
	set -e; for name in $(FIGURES); do $(BIN)/python scripts/$$name.py; done

speed: $(VENV)/.installed-dev
	$(BIN)/python scripts/benchmark_speed.py

# A Python that has JAX is used as it is, since .venv would get JAX's build for a CPU.
gpu-check:
	@if $(PYTHON) -c 'import equinox, jax' 2>/dev/null; then $(PYTHON) scripts/check_accelerator.py; \
	else $(MAKE) $(VENV)/.installed && $(BIN)/python scripts/check_accelerator.py; fi

# The tests with the lowest versions that pyproject.toml allows, and with the newest.
OLD_PYTHON ?= python3.11
NEW_PYTHON ?= python3.13

versions: newest
	$(OLD_PYTHON) -m venv .venv-old
	sed -n '/^dependencies/,/^]/s/.*"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > .venv-old/lowest.txt
	.venv-old/bin/python -m pip install --quiet --editable '.[dev]' --constraint .venv-old/lowest.txt
	.venv-old/bin/python $(PYTEST)
	.venv-new/bin/python $(PYTEST)

speed-newest: newest
	.venv-new/bin/python scripts/benchmark_speed.py --name speed_newest

newest:
	$(NEW_PYTHON) -m venv .venv-new
	.venv-new/bin/python -m pip install --quiet --upgrade --editable '.[dev]' jax jaxlib 'arviz>=1'

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.installed $(VENV)/.installed-docs

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	touch $@ $(VENV)/.installed
