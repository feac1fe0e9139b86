PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint wheels

$(VENV)/ready: pyproject.toml hatch_build.py
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	$(BIN)/python -m compileall -q src
	touch $@

# Packs, lists, unpacks and compares a real folder: the installed numba package.
demo: $(VENV)/ready
	@set -e; work=$$(mktemp -d); trap 'rm -rf "$$work"' EXIT; \
	packages=$$($(BIN)/python -c 'import sysconfig; print(sysconfig.get_path("platlib"))'); \
	bwtar="$(BIN)/bwtar"; set -x; \
	$$bwtar c "$$work/demo.bwtar" -C "$$packages" numba --exclude __pycache__; \
	$$bwtar l "$$work/demo.bwtar" numba/np/random; \
	$$bwtar i "$$work/demo.bwtar"; \
	$$bwtar x "$$work/demo.bwtar" -C "$$work"; \
	diff -r --exclude __pycache__ "$$packages/numba" "$$work/numba"; \
	set +x; echo "The unpacked folder is identical."

test: $(VENV)/ready
	$(BIN)/bwtar precompile
	$(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist worksteal --quiet

lint: $(VENV)/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# For Linux on x86-64 and aarch64, whichever this is, and one without kernels for other systems.
wheels: $(VENV)/ready
	for machine in x86_64 aarch64 any; do \
	    BWTAR_BUILD_MACHINE=$$machine $(BIN)/hatchling build --target wheel || exit; \
	done
