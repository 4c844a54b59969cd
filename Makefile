PYTHON ?= python3
BIN := .venv/bin
# What `make dashboard` measures: any range that git rev-list takes, and a pattern of suites.
COMMITS ?= HEAD --max-count=2
SUITES ?= .
# These pin OpenBLAS to slow kernels on some machines, which would be unfair to the peers.
NATIVE := env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE

.PHONY: demo test test-all lint api check-benchmarks bench dashboard

demo: .venv/core
	$(BIN)/fastlqg demo

test: .venv/dev
	$(BIN)/fastlqg demo > /dev/null
	$(BIN)/pytest -q -n 2 --dist loadgroup --no-loadscope-reorder -m "not slow"

test-all: test
	$(BIN)/pytest -q -n 2 --dist loadgroup -m slow

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

api: .venv/core
	$(BIN)/python tests/api_page.py

check-benchmarks: .venv/dev .venv/peers
	$(BIN)/asv check --python=same
	FASTLQG_BENCHMARK_SMOKE=1 $(BIN)/pytest -q -n 2 benchmarks --benchmark-disable

bench: .venv/dev .venv/peers
	$(NATIVE) $(BIN)/pytest -q benchmarks --benchmark-columns=min,median,rounds

dashboard: .venv/dev
	$(BIN)/asv machine --yes
	$(NATIVE) $(BIN)/asv run --skip-existing-successful --show-stderr --bench "$(SUITES)" "$(COMMITS)"
	$(BIN)/asv publish
	$(BIN)/python -m benchmarks.dashboard
	@echo "Open .asv/html/scaling.html, or the history with: $(BIN)/asv preview --browser"

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

.venv/dev .venv/peers: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[$(@F)]"
	touch $@
