BIN := .venv/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)
export OMP_NUM_THREADS ?= 1

.PHONY: install demo test lint validate benchmark

install:
	@bash scripts/install.sh

demo: install
	$(BIN)/python demos/stefan.py --overwrite

# The runs on several ranks come second: they need the cores, and find the forms compiled.
test: install
	@bash scripts/install.sh --browser
	$(BIN)/python -m pytest -n 2 --dist worksteal --ignore tests/test_parallel.py
	$(BIN)/python -m pytest tests/test_parallel.py

lint: install
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

validate: install
	$(BIN)/python validation/run.py
	mpirun -n 2 $(BIN)/python validation/run.py remeshed-drop
	ALL_TESTS=1 FBCONTROL_CFLAGS=-O3 $(MAKE) test
	FBCONTROL_ASSEMBLER=dolfinx $(MAKE) test

benchmark: install
	$(BIN)/python benchmarks/run.py $(ARGS)
