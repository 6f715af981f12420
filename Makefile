PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# What only `make test-operations` needs: Spark Connect, an S3 server (Moto runs on Flask), MLflow and DuckDB.
OPERATIONS := "pyspark[connect]" "moto[s3]" flask flask-cors mlflow duckdb-extension-delta

.PHONY: demo demo-spark docs reference test test-fast lint test-operations test-slow test-spark35 test-pandas3 test-lowest constraints python java

# It needs neither Java nor Spark, so it has a small environment of its own unless the full one is there.
DEMO := $(if $(wildcard $(VENV)/installed),$(VENV),.venv-demo)
demo: $(DEMO)/installed
	@$(DEMO)/bin/python examples/cdnow.py engine=local

demo-spark: java $(VENV)/installed
	@$(BIN)/python examples/cdnow.py engine=spark

# The manual as a site, in out/site.
docs: reference
	$(BIN)/mkdocs build --strict

reference: $(VENV)/installed
	$(BIN)/python -m scripts.reference

# One worker runs the tests that need a JVM while the other runs the rest. Each gets one BLAS thread.
test: java $(VENV)/installed
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadgroup -m "not slow and not operations" $(ARGS)

# The simulation studies, and the longest tests on Spark.
test-slow: java $(VENV)/installed
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadgroup -m "slow and not operations" $(ARGS)

# JAVA_HOME leads nowhere, so a test that starts Spark without the `jvm` mark fails.
WITHOUT_JAVA := OMP_NUM_THREADS=1 JAVA_HOME=/no-java-in-test-fast
test-fast: $(VENV)/installed
	$(WITHOUT_JAVA) $(BIN)/python -m pytest -n auto --dist loadfile -m "not jvm and not slow" $(ARGS)

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Real clusters and storage, killed processes, Spark Connect and fresh installs. Too slow for `make test`.
# It needs `ss` (iproute2), and fetches 750 MB of Hadoop's and Amazon's jars once. MAVEN_MIRRORS replaces Maven Central.
test-operations: java $(VENV)/operations-installed
	$(BIN)/python -m pytest -m operations $(ARGS)
	$(BIN)/python -m pytest tests/operations/slow $(ARGS)

# The same tests on Spark 3.5 and Delta 3.3, with the libraries of Databricks 16.4.
test-spark35: java .venv-spark35/installed
	OMP_NUM_THREADS=1 .venv-spark35/bin/python -m pytest -m "not slow and not operations" $(ARGS)

# And with pandas 3, which a plain install brings. The spark extra does not, as PySpark 4.1 does not promise to work with it.
test-pandas3: java .venv-pandas3/installed
	OMP_NUM_THREADS=1 .venv-pandas3/bin/python -m pytest -n 2 --dist loadgroup -m "not slow and not operations" $(ARGS)

# The tests that need no JVM, on the lowest versions that pyproject.toml allows.
test-lowest: .venv-lowest/installed
	$(WITHOUT_JAVA) .venv-lowest/bin/python -m pytest -n auto --dist loadfile -m "not jvm and not slow" $(ARGS)

# uv has its own environment, because .venv cannot be installed while the pins contradict pyproject.toml.
constraints: .venv-uv/installed
	printf '%s\n' $(OPERATIONS) | .venv-uv/bin/uv pip compile pyproject.toml - --all-extras --universal --python-version 3.10 \
		--quiet --no-annotate --custom-compile-command "make constraints" --output-file constraints.txt $(ARGS)

$(VENV)/installed: pyproject.toml constraints.txt | python
	@echo "Installing clvspark and Spark into $(VENV). This takes a few minutes, once."
	@test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	@$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e ".[spark,dev]"
	@touch $@

.venv-demo/installed: pyproject.toml constraints.txt | python
	@echo "Installing clvspark into .venv-demo. This takes about a minute, once."
	@$(PYTHON) -m venv .venv-demo
	@.venv-demo/bin/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e . lifetimes
	@touch $@

$(VENV)/operations-installed: $(VENV)/installed
	@$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt $(OPERATIONS)
	@touch $@

.venv-spark35/installed: pyproject.toml | python
	$(PYTHON) -m venv .venv-spark35
	.venv-spark35/bin/python -m pip install --quiet --disable-pip-version-check -e ".[dev]" \
		pyspark==3.5.10 delta-spark==3.3.2 pandas==1.5.3 numpy==1.26.4 scipy==1.13.1 pyarrow==15.0.2
	@touch $@

.venv-pandas3/installed: pyproject.toml | python
	$(PYTHON) -m venv .venv-pandas3
	.venv-pandas3/bin/python -m pip install --quiet --disable-pip-version-check -e ".[dev]" \
		pyspark==4.1.4 delta-spark==4.4.1 "pandas>=3,<4"
	@touch $@

# Some test files import PySpark, although their tests that run here start no JVM.
.venv-lowest/installed: pyproject.toml | .venv-uv/installed
	$(PYTHON) -m venv .venv-lowest
	.venv-uv/bin/uv pip compile pyproject.toml --python .venv-lowest/bin/python --resolution lowest-direct \
		--only-binary :all: --quiet --output-file .venv-lowest/lowest.txt
	.venv-lowest/bin/python -m pip install --quiet --disable-pip-version-check -c .venv-lowest/lowest.txt -e ".[dev]" pyspark==3.5.10
	@touch $@

.venv-uv/installed: | python
	$(PYTHON) -m venv .venv-uv
	.venv-uv/bin/python -m pip install --quiet --disable-pip-version-check uv
	@touch $@

python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 10))' 2>/dev/null || \
		{ echo "$(PYTHON) is missing or older than 3.10. Install Python 3.10 or later, or name it: make PYTHON=python3.12"; exit 1; }

java: python
	@$(PYTHON) scripts/check_java.py
