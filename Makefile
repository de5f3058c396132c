# Each target sets up all it needs in .venv. TORCH is the tested release; for another: make test TORCH=torch
PYTHON ?= python3
TORCH ?= torch==2.13.0
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs dist bench

demo: $(VENV)/.core
	$(BIN)/localgrid demo

# Two processes of one thread each: the tests are too small to gain from threads.
test: $(VENV)/.extra-test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder

lint: $(VENV)/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.extra-docs
	$(BIN)/mkdocs build --strict --site-dir build/site

dist: $(VENV)/.core
	$(BIN)/python -m pip install build
	$(BIN)/python -m build

bench: $(VENV)/.extra-bench
	$(BIN)/python benchmarks/accuracy.py
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/drop_in.py
	$(BIN)/python benchmarks/scale.py globe
	$(BIN)/python benchmarks/gmrf_lattice.py
	$(BIN)/python benchmarks/fusion.py
	$(BIN)/python benchmarks/arrays.py
	$(BIN)/python benchmarks/slam.py cost
	$(BIN)/python benchmarks/slam.py coverage
	$(BIN)/python benchmarks/localization.py stability
	$(BIN)/python benchmarks/localization.py timing
	$(BIN)/python benchmarks/tables.py
	$(BIN)/python benchmarks/exports.py
	$(BIN)/python benchmarks/cluster.py

$(VENV)/.core: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=...")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install '$(TORCH)'
	$(BIN)/python -m pip install --editable .
	touch $@

$(VENV)/.extra-%: $(VENV)/.core
	$(BIN)/python -m pip install --editable '.[$*]'
	touch $@
