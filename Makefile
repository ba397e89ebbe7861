# Needs Python 3.11+ and make. Each target makes its virtual environment from pinned versions.
PYTHON ?= python3
RUN := .venv-demo/bin
DEV := .venv/bin
PEER := .venv-peer/bin
PHYSICS := .venv-physics/bin
# The arrays are small: more BLAS threads only add overhead.
export OPENBLAS_NUM_THREADS := 1
# The tests start the service many times, and each start would compile it again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint validate bench schemas pins

demo: $(RUN)/.installed
	$(RUN)/packwatch demo $(ARGS)

test: lint
	$(DEV)/pytest -n 2 --dist loadfile $(ARGS)

lint: $(DEV)/.installed
	$(DEV)/ruff check .
	$(DEV)/ruff format --check .
	$(DEV)/mypy
	$(DEV)/lint-imports

# Each script prints figures that the docs quote. ONLY=name runs one of them.
VALIDATIONS := real_vehicles reference_packs unseen_packs scorecard curves copula_eue ecm lab_soh fleet_soh \
	reliability repairs first_figures feed_faults peer_life field_life backfill fuzz install chaos
validate: $(DEV)/.installed $(if $(filter unseen_packs,$(or $(ONLY),$(VALIDATIONS))),$(PHYSICS)/.installed)
	set -e; for name in $(or $(ONLY),$(VALIDATIONS)); do $(DEV)/python -m tests.validation.$$name; done

# `make bench` prints the main table of docs/performance.md. ONLY=name runs one script instead, and
# ARGS go to it. The others are watch, ageing, fleet_view and long_log.
BENCHMARKS := service analyze_log refit pack_size
bench: $(DEV)/.installed $(PEER)/.installed
	set -e; for name in $(or $(ONLY),$(BENCHMARKS)); do $(DEV)/python -m tests.benchmarks.$$name $(ARGS); done

schemas: $(DEV)/.installed
	$(DEV)/python -m schemas.generate
	$(DEV)/python -m deploy.grafana.generate

# For maintainers; needs uv.
PIN := uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate
pins:
	$(PIN) pyproject.toml -o requirements.txt
	$(PIN) pyproject.toml --extra dev -c requirements.txt -o requirements-dev.txt

$(RUN)/.installed: requirements.txt pyproject.toml
	$(PYTHON) -m venv .venv-demo
	$(RUN)/pip install --quiet --disable-pip-version-check --no-compile -r requirements.txt -e .
	touch $@

$(DEV)/.installed: requirements-dev.txt pyproject.toml
	$(PYTHON) -m venv .venv
	$(DEV)/pip install --quiet --disable-pip-version-check -r requirements-dev.txt -e .
	touch $@

$(PEER)/.installed: tests/benchmarks/peer-requirements.txt
	$(PYTHON) -m venv .venv-peer
	$(PEER)/pip install --quiet --disable-pip-version-check -r $<
	touch $@

$(PHYSICS)/.installed: tests/validation/physics/requirements.txt
	$(PYTHON) -m venv .venv-physics
	$(PHYSICS)/pip install --quiet --disable-pip-version-check -r $<
	touch $@
