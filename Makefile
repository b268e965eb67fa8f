PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
FLOORS := build/floors
# The command that installs into the environment $1. With UV set to the program uv, it is far quicker.
install = $(if $(UV),$(UV) pip install --python $1/bin/python,$1/bin/python -m pip install --no-compile) --quiet
new = $(if $(UV),$(UV) venv --quiet --python $(PYTHON),$(PYTHON) -m venv)
# Those that lean hardest on other libraries: about a minute in all.
FLOOR_TESTS := archive_reading csv estimator formulas inputs parquet views
# Modules are compiled when first used, which is far quicker than compiling all of them.
unexport PYTHONDONTWRITEBYTECODE
# Two processes of tests fill two cores, and BLAS threads would only wait on each other.
test test-slow test-floors: export OMP_NUM_THREADS = 1

.PHONY: demo test test-slow lint docs test-floors

demo: $(VENV)/installed
	@$(BIN)/dask-evalue demo

test: $(VENV)/installed-test
	$(BIN)/pytest -n 2 --dist loadfile -ra $(PYTEST_ARGS)

test-slow: $(VENV)/installed-test
	$(BIN)/pytest -n 2 --dist loadfile -ra -m slow $(PYTEST_ARGS)

lint: $(VENV)/installed-test $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/docs
	@cp build/docs/README.html build/docs/index.html
	@echo Open build/docs/index.html

test-floors: $(FLOORS)/installed
	$(FLOORS)/bin/pytest -n 2 --dist loadfile -ra $(FLOOR_TESTS:%=tests/test_%.py) $(PYTEST_ARGS)

$(FLOORS)/installed: pyproject.toml .ci/floors.py
	$(new) --clear $(FLOORS)
	$(FLOORS)/bin/python .ci/floors.py > $(FLOORS)/constraints.txt
	$(call install,$(FLOORS)) -c $(FLOORS)/constraints.txt -e '.[test]'
	@touch $@

$(BIN)/python:
	$(new) $(if $(UV),--seed) $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(call install,$(VENV)) --editable .
	@touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(call install,$(VENV)) --editable '.[$*]'
	@touch $@
