PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: install demo test lint bench validate climatology lowest docs quick

install: $(INSTALLED)

$(INSTALLED): pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -r requirements-dev.txt
	$(BIN)/pip install --quiet --no-deps --editable .
	$(BIN)/python -m carruthers_tomo.simulation.precompile
	touch $@

demo: install
	$(BIN)/carruthers-tomo demo

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: lint
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadgroup $(TESTS)

quick: install
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadgroup -m quick

docs: install
	PYTHONUTF8=1 $(BIN)/python tools/api_reference.py > docs/api.md
	$(BIN)/python tools/examples.py

# One part alone: make bench PARTS=table3
bench: install
	$(BIN)/python -m benchmarks $(PARTS)

validate: install
	$(BIN)/carruthers-tomo validate
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 -m long

climatology: install
	$(BIN)/python -m carruthers_tomo.simulation.exosphere

# The demo, with the lowest versions that pyproject.toml allows.
lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	.venv-lowest/bin/pip install --quiet uv
	.venv-lowest/bin/uv pip install --quiet --python .venv-lowest --resolution lowest-direct .
	cd .venv-lowest && bin/carruthers-tomo demo
