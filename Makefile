PYTHON ?= python3
VENV ?= .venv

.PHONY: demo test lint

demo: $(VENV)/has-demo
	$(VENV)/bin/re-dist demo

test: $(VENV)/has-test
	$(VENV)/bin/python -m pytest -q -n 2 --dist worksteal

lint: $(VENV)/has-test
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

$(VENV)/bin/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "re-dist needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

# Installs the package with one of its extras.
$(VENV)/has-%: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
