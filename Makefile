# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-long test-oldest lint bench survey docs

run: .venv/.installed-base
	$(BIN)/nmefld run examples/quickstart.toml --out results/quickstart.zarr

test: .venv/.installed-test
	$(BIN)/pytest -q -n 2 --dist loadfile

test-long: .venv/.installed-test
	$(BIN)/pytest -q -m long

# The tests, with the oldest version of each dependency that pyproject.toml allows.
test-oldest: build/oldest/.installed
	build/oldest/bin/pytest -q -n 2 --dist loadfile $(TESTS)

build/oldest/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	sed -n '/^dependencies/,/^]/s/ *"\([^[>]*\)[^>]*>=\([^",]*\).*/\1==\2/p' $< > $(@D)/pins.txt
	$(@D)/bin/python -m pip install --quiet --prefer-binary --constraint $(@D)/pins.txt --editable '.[test]'
	touch $@

lint: .venv/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.installed-bench build/baseline
	NMEFLD_BASELINE="$(CURDIR)/build/baseline" $(BIN)/python benchmarks/run.py $(TOPICS)

# Release 1.0.0, which some benchmarks run beside today's code.
build/baseline: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-deps --target $@ "git+file://$(CURDIR)@5c8b888"

survey: .venv/.installed-test
	$(BIN)/python benchmarks/survey.py

docs: .venv/.installed-docs
	$(BIN)/python docs/site/gallery.py
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "To read and search the manual: $(BIN)/python -m http.server -b 127.0.0.1 -d build/site"

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.$(if $(filter base,$*),,[$*])'
	touch $@
