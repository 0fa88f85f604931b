# Each target first installs what it needs into a local environment.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: run test test-all test-oldest lint docs reproduce benchmark gpu gpu-report

run: $(VENV)/installed
	$(BIN)/ueg-jax fit

test: $(VENV)/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal --fast-compile -m "not slow" $(ARGS)

# XLA reads its flags once in a process, so there are two runs. Status 5 means that ARGS left a run no tests.
test-all: $(VENV)/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m default_xla $(ARGS) || [ $$? = 5 -a -n "$(ARGS)" ]
	$(BIN)/pytest -n 2 --dist worksteal --fast-compile -m "not default_xla" $(ARGS) || [ $$? = 5 -a -n "$(ARGS)" ]

# The oldest releases that pyproject.toml allows, on the quick tests and on a training run that is resumed.
test-oldest:
	$(MAKE) VENV=.venv-oldest .venv-oldest/installed-oldest
	.venv-oldest/bin/pytest -n 2 --fast-compile -m "not slow or oldest" tests/cli tests/data tests/fitting tests/molecules tests/training $(ARGS)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed-docs
	rm -rf site
	$(BIN)/sphinx-build --quiet --fail-on-warning --doctree-dir $(VENV)/doctrees --fresh-env docs site

reproduce: $(VENV)/installed
	$(BIN)/python -m experiments.reproduce $(ARGS)

benchmark: $(VENV)/installed-dev
	$(BIN)/python experiments/benchmark.py $(ARGS)

# It installs nothing: PYTHON names an interpreter whose JAX has the GPU.
gpu:
	$(PYTHON) -m experiments.gpu $(ARGS)

# The CUDA libraries take 5 GB, so they get an environment of their own.
gpu-report:
	$(MAKE) VENV=.venv-cuda .venv-cuda/installed-cuda
	.venv-cuda/bin/python experiments/gpu_report.py $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info < (3, 11) and sys.exit("ueg_jax needs Python 3.11 or later: set PYTHON")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@ $(VENV)/installed

$(VENV)/installed-docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[docs]'
	@touch $@ $(VENV)/installed

# A later pyparsing warns of what the oldest matplotlib calls.
$(VENV)/installed-oldest: pyproject.toml | $(BIN)/pip
	sed -nE 's/.*"([a-z0-9]+)>=([0-9.]+)".*/\1==\2/p' pyproject.toml | sort -u > $(VENV)/oldest.txt
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint $(VENV)/oldest.txt \
		--editable '.[pyscf,d3,dask,xlsx]' mpmath pytest pytest-xdist 'pyparsing<3.3'
	@touch $@

$(VENV)/installed-cuda: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[cuda,pyscf]'
	@touch $@
