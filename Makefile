PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# JAX 0.11.2 with its CUDA plugin gets an environment of its own, so that nothing else tries to load the plugin.
# It compiles for a GPU without one, and needs PYTHON to be 3.12 or later.
CUDA := JAX_PLATFORMS=cpu .venv-cuda/bin/python

.PHONY: demo gpu test test-heavy test-slice test-cuda guard test-all lint docs notebooks wheel bench accelerator peers certify

demo: $(VENV)/.has-plot
	$(BIN)/python -m jaxvariates $(ARGS)

# A Python whose JAX sees an accelerator is used as it is. Otherwise this runs on the CPU, at small sizes.
gpu:
	if $(PYTHON) -c 'import jax; assert jax.default_backend() != "cpu"' 2>/dev/null; then python=$(PYTHON); \
	else $(MAKE) $(VENV)/.has-test && python=$(BIN)/python; fi && \
	$$python -m tests.device --minutes 60 && $$python -m benchmarks.device --minutes 60

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n 2 --compile-quickly --ignore tests/released $(ARGS)

test-heavy: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n 2 --compile-quickly -m "heavy and not slow" $(ARGS)

# One of 60 slices of the slow tests, chosen by the commit. The command that make prints repeats it.
SLICE ?= $(shell git rev-parse --short=8 HEAD 2>/dev/null || echo 0)
test-slice: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n 2 -m "slow and not kernel" --slice $(SLICE)/60 $(ARGS)

test-cuda: .venv-cuda/.has-cuda
	$(CUDA) -m pytest -q -n 2 tests/released
	$(CUDA) -m pytest -q -n 2 -m "kernel and not slow" tests/engine/test_kernel.py tests/engine/test_compiled_for_h100.py
	$(CUDA) -m tests.device
	$(CUDA) -m benchmarks.device --output build/device-benchmark

guard: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n 2 tests/released $(ARGS)

test-all: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n 2 -m "" $(ARGS)

lint: $(VENV)/.has-test $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python scripts/check_layout.py

docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . build/site
	cp build/site/README.html build/site/index.html

# ARGS=--save stores the new outputs.
notebooks: $(VENV)/.has-test $(VENV)/.has-dev
	$(BIN)/python scripts/run_notebooks.py $(ARGS)

wheel: $(VENV)/.has-dev
	bash scripts/check_wheel.sh $(abspath $(BIN))/python

bench: $(VENV)/.has-plot
	$(BIN)/python -m benchmarks '$(FILTER)' $(ARGS)

accelerator: .venv-cuda/.has-cuda
	$(CUDA) -m benchmarks.accelerator '$(FILTER)'

peers: $(VENV)/.has-peers

certify: $(VENV)/.has-test
	$(BIN)/python -m tests.certify $(ARGS)

ifneq ($(VENV),.venv-cuda)
.venv-cuda/.has-cuda: pyproject.toml
	$(MAKE) VENV=.venv-cuda $@
endif

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
