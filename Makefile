PYTHON ?= python3
# With a GPU, make test EXTRAS=all,test-cuda,cuda13 adds the libraries that its tests need.
EXTRAS ?= all,test-cuda
VENV := .venv
BIN := $(VENV)/bin

# Test tools are installed uncompiled, which is quicker so long as imports are then cached.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo check test test-lowest pytest lint clean

demo: $(VENV)/.installed
	$(BIN)/ifdg demo demo-output --overwrite

# For use while working.
QUICK := datasets backend/test_cpu_kernels.py cli/test_config.py dispersion/test_modes.py \
	execution/test_runner.py gradiometry/test_accuracy.py gradiometry/test_paper_preset.py \
	interferometry io/test_reader_contract.py io/test_records.py io/test_tables.py \
	promises/test_stored_formats.py
check: $(VENV)/.installed-$(EXTRAS)
	@$(MAKE) --no-print-directory --jobs 2 lint pytest TESTS="$(addprefix tests/,$(QUICK))"

# Side by side, because linting alone would leave a core idle.
test: $(VENV)/.installed-$(EXTRAS)
	@$(MAKE) --no-print-directory --jobs 2 lint pytest

# The two workers fill the cores, so threads of BLAS would only spin. Malloc is told to keep what is
# freed, because faulting in fresh pages takes a tenth of the run on a virtual machine.
TUNING := OPENBLAS_NUM_THREADS=1 MALLOC_MMAP_MAX_=0 MALLOC_ARENA_MAX=1 MALLOC_TRIM_THRESHOLD_=2000000000
pytest: $(VENV)/.installed-$(EXTRAS)
	$(TUNING) $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder $(TESTS)

# Only what users install is held down. The tools of testing are the newest that go with it.
LOWEST := build/lowest
test-lowest: $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip compile --quiet --python $(LOWEST) --resolution lowest-direct pyproject.toml \
		--extra cloud --extra dask --extra formats --output-file $(LOWEST)/pins.txt
	$(BIN)/uv pip install --quiet --python $(LOWEST) --constraint $(LOWEST)/pins.txt --editable '.[all]'
	$(TUNING) $(LOWEST)/bin/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder $(TESTS)

lint: $(VENV)/.installed-$(EXTRAS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.installed-$(EXTRAS): pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$(EXTRAS)]'
	@touch $@ $(VENV)/.installed

clean:
	rm -rf $(VENV) demo-output build dist
