# make book    build the book into _build/html
# make test    lint, type-check, run the tests, and build the book afresh with its checks
# make rerun   run every chapter again with nbval, which requires the outputs of the built book
# make check   the lint and the quick tests, in about a minute, for use while working
# make pages   check the built book in a browser; add SCREENSHOTS=DIR to save pictures of it
# make bench   measure accuracy, and time the solver and the fits beside their peers
# Each creates .venv if it is missing. PYTHON names the interpreter to make it from.

PYTHON ?= python3
BIN := .venv/bin
BUILD := $(BIN)/jupyter-book build . --warningiserror --nitpick --keep-going
PYTEST := $(BIN)/python -m pytest -q --numprocesses auto --maxprocesses 4
# The tests that run few fits or none.
QUICK := src $(addprefix tests/,ansatz io paper quantum solver test_interop.py test_modelfile.py \
	test_released.py learn/test_objective.py learn/test_optimise.py learn/test_new_family.py)

export PATH := $(CURDIR)/$(BIN):$(PATH)
export OMP_NUM_THREADS ?= 1
export OPENBLAS_NUM_THREADS ?= 1

.PHONY: book test rerun check lint pages bench clean

book: .venv/.installed
	$(BUILD)

# --all, because an incremental build does not repeat the warnings of the one before it.
test: lint
	$(PYTEST)
	$(BUILD) --all

rerun: book
	$(PYTEST) --dist loadfile --nbval --nbval-current-env _build/html/_sources/book

check: lint
	$(PYTEST) $(QUICK)

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

pages: book
	$(BIN)/python tools/check_pages.py $(if $(SCREENSHOTS),--screenshots "$(SCREENSHOTS)")

bench: .venv/.installed
	$(BIN)/python -m pip install --quiet -r benchmarks/requirements.txt
	$(BIN)/python -m benchmarks

clean:
	rm -rf _build build dist

.venv/.installed: requirements.txt pyproject.toml
	@test -x $(BIN)/python || $(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or \
	sys.exit("memkern needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12")'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -r requirements.txt
	touch $@
