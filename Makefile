# Every target sets up what it needs in .venv, or in the directory that VENV names.

PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
SUMMARIZE := $(BIN)/python -m benchmarks.summary

# With `CONSTRAINTS=`, pip installs the newest version of every dependency.
CONSTRAINTS := constraints.txt
# The flag --constraint does not reach the isolated build environment. Older versions of pip apply PIP_CONSTRAINT there,
# and newer ones only PIP_BUILD_CONSTRAINT.
PIP_ENVIRONMENT := $(if $(CONSTRAINTS),PIP_CONSTRAINT=$(CONSTRAINTS) PIP_BUILD_CONSTRAINT=$(CONSTRAINTS))
INSTALL := $(PIP_ENVIRONMENT) $(BIN)/python -m pip install --quiet --disable-pip-version-check
UV_VENV := .venv-ci/uv

# An environment does not survive a move, so its stamps are named after the checkout's path, and after CONSTRAINTS.
STAMP_ID := $(firstword $(shell echo "$$(pwd)" $(CONSTRAINTS) | cksum))
PRODUCT := $(VENV)/product-$(STAMP_ID)
TOOLS := $(VENV)/tools-$(STAMP_ID)
PLOTTING := $(VENV)/plotting-$(STAMP_ID)
MKDOCS := $(VENV)/mkdocs-$(STAMP_ID)

.PHONY: demo docs test lint pytest test-slow test-integration sweep bench soak reproduce audit population price sizes evidence format proto-baseline constraints clean

demo: $(PRODUCT)
	@PATH="$(abspath $(BIN)):$$PATH" examples/demo.sh

docs: $(MKDOCS)
	$(BIN)/mkdocs build

test: lint pytest

lint: $(TOOLS)
	$(BIN)/ruff check --quiet
	$(BIN)/ruff format --check --quiet
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	$(BIN)/buf lint
	BUF=$(BIN)/buf proto/baseline.sh --check
	proto/generate.sh --check

pytest: $(TOOLS)
	$(BIN)/pytest --quiet --numprocesses=2 --dist=worksteal -m "not slow"

test-slow: $(TOOLS)
	$(BIN)/pytest --quiet --numprocesses=2 --dist=worksteal -m slow

# Other languages, workflow engines, plugins and the site in Chromium. The installers keep their environments in
# .venv-integration, without CONSTRAINTS, because the engines pin their own dependencies.
test-integration: $(TOOLS)
	for installer in tests/integration/install_*.sh; do PYTHON="$(PYTHON)" bash "$$installer" || exit; done
	$(BIN)/pytest --quiet --numprocesses=2 --dist=loadfile tests/integration

sweep: $(TOOLS)
	$(BIN)/python -m tests.methods.sweep

bench: $(PLOTTING)
	$(BIN)/python -m benchmarks.performance $(SECTIONS)
	$(SUMMARIZE)

soak: $(PRODUCT)
	$(BIN)/python -m benchmarks.soak

reproduce: $(PLOTTING)
	$(BIN)/python -m benchmarks.reproduce $(SECTIONS)

audit: $(PLOTTING)
	$(BIN)/python -m benchmarks.audit
	$(SUMMARIZE)

population: $(PLOTTING)
	$(BIN)/python -m benchmarks.population $(SECTIONS)
	$(SUMMARIZE)

price: $(PLOTTING)
	$(BIN)/python -m benchmarks.price
	$(SUMMARIZE)

sizes: $(PRODUCT)
	$(BIN)/python -m benchmarks.sizes

evidence: $(PLOTTING)
	$(SUMMARIZE)

format: $(TOOLS)
	$(BIN)/ruff check --quiet --fix-only
	$(BIN)/ruff format --quiet

proto-baseline: $(TOOLS)
	BUF=$(BIN)/buf proto/baseline.sh

# Keeps each pin that pyproject.toml still allows, unless UV_FLAGS is --upgrade or --upgrade-package=NAME.
# hatchling is the build backend, and requires editables for an editable installation.
constraints:
	$(PYTHON) -m venv $(UV_VENV)
	$(UV_VENV)/bin/python -m pip install --quiet --disable-pip-version-check uv
	printf '%s\n' hatchling editables | $(UV_VENV)/bin/uv pip compile --quiet pyproject.toml - --all-extras \
		--universal --python $(UV_VENV)/bin/python --python-version 3.11 --no-annotate \
		--custom-compile-command 'make constraints' --output-file constraints.txt $(UV_FLAGS)

clean:
	rm -rf .venv .venv-ci .venv-integration .venv-newest .venv-oldest .venv-protoc
	rm -rf .hypothesis .import_linter_cache .mypy_cache .pytest_cache .ruff_cache build dist

# Built afresh, so that a dependency that pyproject.toml has dropped cannot hide a fault.
$(PRODUCT): pyproject.toml $(CONSTRAINTS)
	@echo "Installing stratci in $(VENV)" >&2
	@$(PYTHON) -m venv --clear $(VENV)
	@$(INSTALL) --editable .
	@touch $@

$(TOOLS): $(PRODUCT)
	@echo "Installing the development tools in $(VENV)" >&2
	@$(INSTALL) --editable '.[all,dev]'
	@touch $@

$(MKDOCS): $(PRODUCT)
	@echo "Installing MkDocs in $(VENV)" >&2
	@$(INSTALL) --editable '.[docs]'
	@touch $@

$(PLOTTING): $(TOOLS)
	@echo "Installing the benchmark's tools in $(VENV)" >&2
	@$(INSTALL) --editable '.[bench]'
	@touch $@
