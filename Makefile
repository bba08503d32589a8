PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
OLD = .venv-databricks
SPARK ?= 'pyspark[connect]'
EXTRAS = dask,spark,delta,iceberg,mlflow,onnx,polars,plot

# uv writes no bytecode, and without it each new process spends seconds on its imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test kernels lint test-spark35 test-install bench

demo: $(VENV)/.demo
	$(BIN)/rattus-dist demo

# A file's tests share a cluster, so each file stays in one process.
test: kernels $(OLD)/.test
	OLD_PYTHON=$(abspath $(OLD))/bin/python $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder $(TESTS)

# Compiled once here, or else by every process of the first clusters.
kernels: $(VENV)/.test
	$(BIN)/rattus-dist compile

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

# PySpark 3.5 from PyPI has no Connect server, and needs pandas 2.
test-spark35:
	$(MAKE) test VENV=.venv-spark35 SPARK="'pyspark==3.5.*' 'pandas<3'" TESTS="-m 'spark and not connect'"

test-install: $(VENV)/.test
	PYTHON=$(PYTHON) UV=$(abspath $(BIN))/uv bash .ci/check-install

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks speed.forest

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[plot]"
	touch $@

# pip takes many minutes to resolve these.
$(VENV)/.test $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable ".[$(EXTRAS),$*]" $(SPARK)
	touch $@

# The runtime's versions are constraints, so the install fails if it would have to change one.
$(OLD)/.test: pyproject.toml .ci/databricks-15.4.txt $(VENV)/.test
	$(PYTHON) -m venv $(OLD)
	$(BIN)/uv pip install --quiet --python $(OLD)/bin/python --editable ".[spark,plot]" \
		--requirement .ci/databricks-15.4.txt
	touch $@
