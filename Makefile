PYTHON ?= python3
VENV ?= .venv
# The release of PyTorch that the project is tested on.
TORCH ?= torch==2.13.0
PIP_FLAGS ?=
BIN := $(VENV)/bin

.PHONY: install demo notebooks outputs figures api test lint

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet $(PIP_FLAGS) '$(TORCH)'
	$(BIN)/pip install --quiet $(PIP_FLAGS) --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/python -m training._demo build/demo

EXECUTE := $(BIN)/jupyter-nbconvert --to notebook --execute --ExecutePreprocessor.record_timing=False

# TORCH_SA_QUICK=1 runs them at a reduced size.
notebooks: install
	ls notebooks/*.ipynb | OMP_NUM_THREADS=1 xargs -n 1 -P 2 $(EXECUTE) --output-dir build/notebooks

outputs: install
	OMP_NUM_THREADS=1 $(EXECUTE) --inplace notebooks/*.ipynb

figures: install
	$(BIN)/python docs/make_figures.py

api: install
	$(BIN)/python docs/make_api.py

# The kernels are compiled first, or each worker would compile them for itself.
test: install
	$(BIN)/python -c 'from verify._check.kernels import load_kernels; load_kernels()'
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal -q

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
