PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadgroup

.PHONY: demo test test-all test-pairs lint benchmark gpu-check

demo: $(VENV)/installed
	$(BIN)/jaxsim run moon --out results/moon
	$(BIN)/jaxsim run moon --engine micro --people 1000000 --scenario no_obesity --out results/moon-micro
	$(BIN)/jaxsim excel moon --out results/moon.xlsx
	$(BIN)/jaxsim run weight-drug --out results/weight-drug
	$(BIN)/jaxsim calibrate us-adults --starts 2 --out results/us-adults-fit

test: $(VENV)/installed-dev
	$(PYTEST) -m "not slow"

test-all: $(VENV)/installed-dev
	$(PYTEST) -m "not exhaustive"

test-pairs: $(VENV)/installed-dev
	$(PYTEST) tests/matrix

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: $(VENV)/installed-benchmarks
	$(BIN)/python -m benchmarks

gpu-check: $(VENV)/installed-cuda-compiler
	PYTHONPATH=$(VENV)/cuda-compiler $(BIN)/python -m scripts.check_gpu

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e .
	touch $@

# lifelines is an oracle in tests. It would hold pandas below the version that users get.
$(VENV)/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e '.[dev]'
	$(BIN)/pip install --quiet --no-deps lifelines
	touch $@

$(VENV)/installed-benchmarks: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e '.[benchmarks]'
	touch $@

# Apart from the other packages, so that no other command looks for a card.
$(VENV)/installed-cuda-compiler: $(VENV)/installed
	version=$$($(BIN)/python -c 'import jaxlib.version as v; print(v.__version__)') && \
	$(BIN)/pip install --quiet --no-deps --upgrade --target $(VENV)/cuda-compiler \
		jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version \
		nvidia-cuda-nvcc-cu12 nvidia-cuda-runtime-cu12
	touch $@
