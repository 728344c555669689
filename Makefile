PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

# Prints the CuPy extra that matches torch's CUDA, if torch sees a card.
CUDA_EXTRA := $(BIN)/python -c \
	"import torch; print('cuda' + torch.version.cuda.split('.')[0] if torch.cuda.is_available() else '')"

.PHONY: setup demo test bench

setup: .venv/.setup

demo: .venv/.setup
	$(BIN)/tsad demo

test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

bench: .venv/.setup
	$(INSTALL) --editable ".[bench]"
	$(BIN)/python scripts/bench_accuracy.py
	$(BIN)/python scripts/bench_methods.py
	$(BIN)/python scripts/bench_speed.py all

.venv/.setup: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	extra=$$($(CUDA_EXTRA)) && { [ -z "$$extra" ] || $(INSTALL) --editable ".[$$extra]"; }
	touch $@

# With no card, the tests still compile the CUDA kernels, through CuPy's NVRTC bindings.
.venv/.dev: .venv/.setup
	extra=$$($(CUDA_EXTRA)) && $(INSTALL) --editable ".[dev,cluster,formats,onnx,$${extra:-cuda12}]"
	touch $@
