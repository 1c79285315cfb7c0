PYTHON ?= python3
BIN := .venv/bin
OLDEST := .venv-oldest
# Windows has no make, so all else that pytest needs is in pyproject.toml and tests/conftest.py.
PYTEST := python -m pytest -n auto
EEGMAT ?= data/eegmat
SAM40 ?= data/sam40

.PHONY: demo install test test-quick test-oldest lint docs notebooks bench results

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
	$(BIN)/$(PYTEST)

test-quick: install
	$(BIN)/$(PYTEST) -m "not slow"

test-oldest: $(OLDEST)/installed
	$(OLDEST)/bin/$(PYTEST)

# pip cannot choose the lowest versions, but uv can. They need PYTHON to be 3.11.
# A later pyparsing warns of the calls of the oldest Matplotlib, and a warning fails a test.
$(OLDEST)/installed: pyproject.toml
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python -m pip install --quiet uv
	$(OLDEST)/bin/uv pip install --quiet --python $(OLDEST) --resolution lowest-direct --requirements pyproject.toml --extra dev --editable . 'pyparsing~=3.2.0'
	touch $@

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: install
	$(BIN)/mkdocs build --strict

# The Colab notebook would resume its last runs.
notebooks: install
	rm -rf notebooks/runs/simulated
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace notebooks/*.ipynb

bench: install
	$(BIN)/python -m benchmarks.features
	$(BIN)/python -m benchmarks.training
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.batch_facts
	$(BIN)/python -m benchmarks.workflows $(if $(wildcard $(SAM40)),--sam40 $(SAM40))
	$(BIN)/python -m benchmarks.commands
	$(BIN)/python -m benchmarks.tables
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.live

results: install
	$(BIN)/python -m benchmarks.results $(EEGMAT) $(SAM40)
