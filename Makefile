PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: demo test verify lint bench studies clean

demo: $(READY)
	$(BIN)/epidrift compare bouncing --out out/demo

test: $(READY)
	$(BIN)/pytest -q -n auto --maxprocesses 4

verify: $(READY)
	$(BIN)/pytest -q -m slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy studies/*.py
	$(BIN)/lint-imports

bench: $(READY)
	$(BIN)/python -m benchmarks

studies: $(READY)
	$(BIN)/python -m studies --out out/studies $(if $(DATA),--data $(DATA))

# Removes compiled kernels, of which each edit leaves another version.
clean:
	find . -path ./.venv -prune -o -name __pycache__ -type d -prune -exec rm -r {} +

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
