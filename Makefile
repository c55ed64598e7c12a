PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-all test-extras lint bench generated gallery

demo: .venv/ready
	$(BIN)/symlmm paper

# One cheap flag for all files, so that they share kernels and each compiles three times as fast.
test: .venv/ready-test
	SYMLMM_CFLAGS=-Og $(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

test-all: .venv/ready-test
	$(BIN)/pytest -q -n 2 --dist worksteal

test-extras: .venv/ready-test .venv/ready-torch .venv/ready-ziglang
	$(BIN)/pytest -q tests/interop/test_torch.py tests/native/test_zig.py \
		"tests/test_docs.py::test_the_code_on_a_page_runs[interop.md]"

generated: .venv/ready
	rm -rf generated
	$(BIN)/python -m symlmm.paper.kernels generated

gallery: .venv/ready
	$(BIN)/python docs/gallery/refresh.py

lint: .venv/ready-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/ready-bench
	$(BIN)/python -m benchmarks

.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	touch $@

# The extra of that name, on top of the package.
.venv/ready-%: .venv/ready
	$(BIN)/pip install -q -e '.[$*]'
	touch $@
