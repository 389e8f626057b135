PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n 2 --dist loadfile

.PHONY: demo test test-slow test-laws test-floors lint bench notebooks check-install

demo: $(VENV)/demo.stamp
	$(BIN)/python examples/quickstart.py

test: $(VENV)/dev.stamp
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/dev.stamp
	$(PYTEST) -m "slow and not exhaustive"

test-laws: $(VENV)/dev.stamp
	$(PYTEST) tests/laws
	$(PYTEST) -m exhaustive --ignore tests/laws

# A short selection that touches every dependency, each at the oldest release allowed.
test-floors:
	$(MAKE) VENV=$(VENV)-floors CONSTRAINTS="-c .ci/floors.txt" $(VENV)-floors/dev.stamp
	$(subst $(VENV)/,$(VENV)-floors/,$(PYTEST)) -m "not slow" tests/test_cubic.py \
		tests/stored tests/regression/test_frames.py tests/regression/test_reading_a_fit.py \
		tests/regression/test_formulas.py tests/regression/test_effects.py \
		tests/distributions/test_sampling.py tests/test_docs.py

lint: $(VENV)/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/bench.stamp
	$(BIN)/python -m benchmarks.speed

notebooks: $(VENV)/notebooks.stamp
	PATH="$(abspath $(BIN)):$$PATH" jupyter nbconvert --to notebook --execute --inplace \
		--ExecutePreprocessor.record_timing=False notebooks/*.ipynb

check-install:
	PYTHON=$(PYTHON) bash .ci/check-install

$(VENV)/base.stamp:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet "pip>=25.1"
	touch $@

$(VENV)/demo.stamp: pyproject.toml $(VENV)/base.stamp
	$(BIN)/python -m pip install --quiet -e ".[formula,plot]" faraway
	touch $@

$(VENV)/dev.stamp: pyproject.toml $(VENV)/base.stamp
	$(BIN)/python -m pip install --quiet $(CONSTRAINTS) -e ".[dev]"
	touch $@

$(VENV)/bench.stamp $(VENV)/notebooks.stamp: $(VENV)/%.stamp: $(VENV)/dev.stamp
	$(BIN)/python -m pip install --quiet --group $*
	touch $@
