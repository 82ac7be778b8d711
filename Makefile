PYTHON ?= python3
VENV ?= .venv

.PHONY: demo data quick test lint bench

demo: .venv-demo/installed
	.venv-demo/bin/tilewatch demo $(ARGS)

# The public data behind the README's figures. ARGS may name some of the sets in tests/realdata/sets.toml.
data: .venv/installed
	PYTHONPATH=tests .venv/bin/python -m realdata public-data $(ARGS)

test: .venv/installed
	.venv/bin/pytest -n auto --dist worksteal $(ARGS)

# The library, the examples in docstrings and the manual, and the daemon's tests that run no long history.
# Two of the library's files are left out, since they would add a third to the time.
QUICK = core daemon docs tests/library tests/test_surface.py \
	$(patsubst %,tests/daemon/test_%.py,areas config delivery exports findings misr services spellings) \
	$(patsubst %,--ignore=tests/library/test_%.py,change_points real_granules)

quick: $(VENV)/installed
	$(VENV)/bin/pytest -n auto --dist worksteal $(QUICK) $(ARGS)

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

bench: .venv/installed
	.venv/bin/python -m pip install --quiet --disable-pip-version-check --editable '.[bench]'
	failed=0; for each in benchmarks/*.py; do PYTHONPATH=tests .venv/bin/python $$each || failed=1; done; exit $$failed

.venv-demo/installed: TARGET = .
.venv/installed: TARGET = .[dev]
%/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("tilewatch needs Python 3.11 or later: try make PYTHON=python3.12")'
	$(PYTHON) -m venv $*
	$*/bin/python -m pip install --quiet --disable-pip-version-check --editable '$(TARGET)'
	touch $@
