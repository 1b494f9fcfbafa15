PYTHON ?= python3
VENV ?= .venv
OLDEST ?= .venv-oldest
INSTALL ?= pip install --quiet --disable-pip-version-check --editable

.PHONY: demo bench docs test test-quick test-oldest lint

demo: $(VENV)/has-demo
	$(VENV)/bin/re-dist demo --plot demo.png

# For your own vectors: make bench ARGS="--vectors items.parquet --metric cosine"
bench: $(VENV)/has-headline
	$(VENV)/bin/python -m benchmarks.headline $(ARGS)

docs: $(VENV)/has-docs
	PATH="$(abspath $(VENV))/bin:$$PATH" NO_MKDOCS_2_WARNING=1 $(VENV)/bin/mkdocs build --strict
	@echo "To read it with search, run: $(PYTHON) -m http.server --bind 127.0.0.1 --directory site"

test: $(VENV)/has-test
	$(VENV)/bin/python -m pytest -q -n 2 --dist worksteal

# One case of every test that needs no Ray, server or subprocess. tests/quick.py chooses them.
test-quick: $(VENV)/has-test
	$(VENV)/bin/python -m pytest -q -n 2 --dist worksteal --quick --durations 5

# The suite on the lowest versions that pyproject.toml allows. Some have wheels for Python 3.11 only.
test-oldest: $(OLDEST)/has-floors
	NUMBA_CACHE_DIR=$(abspath $(OLDEST))/kernels $(MAKE) test VENV=$(OLDEST) -o $(OLDEST)/has-test

$(OLDEST)/has-floors: pyproject.toml tests/floors.py
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python tests/floors.py > $(OLDEST)/floors.txt
	$(OLDEST)/bin/python -m $(INSTALL) ".[test]" --constraint $(OLDEST)/floors.txt
	touch $@

lint: $(VENV)/has-test
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

$(VENV)/bin/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "re-dist needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

# Installs the package with one of its extras.
$(VENV)/has-%: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m $(INSTALL) ".[$*]"
	touch $@
