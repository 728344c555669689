PYTHON ?= python3
BIN := .venv/bin
LOGS ?= build/gpu-check
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt
# Quicker than pip's own: it uses every core, and passes over the packages' tests.
# Like pip, it forgives a file that is for another version of Python.
COMPILE := $(BIN)/python -m compileall -qq -j 0 -x '/tests?/' .venv/lib || true
# Or each of the many processes that the tests start would compile tsad anew.
unexport PYTHONDONTWRITEBYTECODE

# Prints the CuPy extra that matches torch's CUDA, if torch sees a card.
CUDA_EXTRA := $(BIN)/python -c \
	"import torch; print('cuda' + torch.version.cuda.split('.')[0] if torch.cuda.is_available() else '')"

.PHONY: setup demo test bench gpu-check

setup: .venv/.setup

demo: .venv/.setup
	$(BIN)/tsad demo

test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --num-workers 2
	$(BIN)/lint-imports
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

bench: .venv/.setup
	$(INSTALL) --editable ".[bench,serve]"
	$(COMPILE)
	$(BIN)/python scripts/bench_accuracy.py
	$(BIN)/python scripts/bench_methods.py
	$(BIN)/python scripts/bench_speed.py all

# The most important comes first, and each log is written as it goes. The limits add up to ten minutes.
gpu-check: .venv/.dev
	mkdir -p $(LOGS)
	-timeout 60 $(BIN)/python -u -m tsad doctor 2>&1 | tee $(LOGS)/doctor.log
	-timeout 180 $(BIN)/python -u -m pytest -m gpu -v 2>&1 | tee $(LOGS)/tests.log
	-timeout 240 $(BIN)/python -u scripts/bench_speed.py card 2>&1 | tee $(LOGS)/speed.log
	-timeout 120 $(BIN)/python -u -m tsad doctor --bench 2>&1 | tee $(LOGS)/kernels.log

.venv/.setup: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	$(COMPILE)
	extra=$$($(CUDA_EXTRA)) && { [ -z "$$extra" ] || $(INSTALL) --editable ".[$$extra]" --compile; }
	touch $@

# With no card, the tests still compile the CUDA kernels, through CuPy's NVRTC bindings.
# Nothing is compiled ahead, since the tests import a small part of what is installed.
.venv/.dev: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable ".[dev,cluster,formats,onnx,serve]"
	extra=$$($(CUDA_EXTRA)) && $(INSTALL) "cupy-$${extra:-cuda12}x"
	touch $@
