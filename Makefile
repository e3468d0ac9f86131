# Every target installs what it needs into .venv. Choose the interpreter with: make PYTHON=python3.12 test
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
WORKERS ?= 3
export NUMBA_CACHE_DIR ?= $(abspath $(VENV))/kernels

.PHONY: help install demo test test-containers kernels check docs offline-image constraints

help: ## List the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1:/p' Makefile | awk -F: '{ printf "make %-16s %s\n", $$1, $$2 }'

install: $(VENV)/installed ## Install the nearfix command into .venv

demo: $(VENV)/installed ## Run the live loop as local processes; ARGS go to nearfix demo
	@exec $(BIN)/nearfix demo $(ARGS)

test: kernels ## Run the tests in parallel, but for those of test-containers; ARGS go to pytest
	$(BIN)/pytest --numprocesses $(WORKERS) --dist loadfile --no-loadscope-reorder -m 'not containers and not packaging' $(ARGS)

test-containers: $(VENV)/installed-dev ## Build the wheel and the image, and test them in empty environments and with Compose; ARGS go to pytest
	$(BIN)/pytest -m 'containers or packaging' tests/deploy $(ARGS)

kernels: $(VENV)/installed-dev ## Compile the bytecode and the kernels, which the tests and all that they start then share
	@mkdir -p '$(NUMBA_CACHE_DIR)'
	$(BIN)/python -m compileall -q shared services simulator cli
	$(BIN)/python deploy/image/compile_kernels.py

check: $(VENV)/installed-dev ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/installed-dev ## Build the manual with its Python reference; a broken link is an error
	$(BIN)/mkdocs build
	@echo "Open build/manual/index.html"

offline-image: $(BIN)/pip ## Build the image where no image registry can be reached
	docker image inspect nearfix-base >/dev/null 2>&1 || deploy/make-base-image.sh nearfix-base
	PYTHON=$(BIN)/python deploy/download-wheels.sh nearfix-base
	docker build --build-arg BASE_IMAGE=nearfix-base --tag nearfix:local .

constraints: $(BIN)/pip ## Bring constraints.txt in step with pyproject.toml; ARGS=--upgrade renews every pin
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip compile pyproject.toml --quiet --all-extras --universal --python-version 3.11 \
		--fork-strategy fewest --no-annotate --custom-compile-command 'make constraints' -o constraints.txt $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "nearfix needs Python 3.11 or newer. Name one with: make PYTHON=python3.11 $(MAKECMDGOALS)"; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing nearfix into $(VENV)"
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[all]'
	@touch $@

$(VENV)/installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing nearfix and its development tools into $(VENV)"
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	@touch $@ $(VENV)/installed
