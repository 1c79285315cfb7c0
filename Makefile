PYTHON ?= python3
BIN := .venv/bin
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal
EEGMAT ?= data/eegmat
SAM40 ?= data/sam40

.PHONY: demo install test test-quick lint docs notebooks bench results

demo: install
	$(BIN)/python -m eegemo.train model=rcnn feature=plv

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	@echo "Installing PyTorch and the other libraries. This takes some minutes."
	$(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable '.[dev]'
# pip would compile on one core, and leave out eegemo. A few files of libraries need a newer Python.
	$(BIN)/python -m compileall -qq -j 0 -x '/tests?/' .venv/lib eegemo benchmarks || true
	touch $@

test: install
	$(PYTEST)

test-quick: install
	$(PYTEST) -m "not slow"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: install
	$(BIN)/mkdocs build --strict

notebooks: install
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace notebooks/*.ipynb

bench: install
	$(BIN)/python -m benchmarks.features
	$(BIN)/python -m benchmarks.training
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.batch_facts
	$(BIN)/python -m benchmarks.workflows
	$(BIN)/python -m benchmarks.commands
	$(BIN)/python -m benchmarks.tables
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.live

results: install
	$(BIN)/python -m benchmarks.results $(EEGMAT) $(SAM40)
