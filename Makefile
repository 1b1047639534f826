PYTHON ?= python3
BIN := .venv/bin

.PHONY: live test test-long lint lock fuzz soak drift steer reliability priors network remembering

live: .venv/.run
	@$(BIN)/covsim live $(ARGS)

test: MARKED = not long
test-long: MARKED = long
test test-long: .venv/.dev
	$(BIN)/python -m tests.warm
	$(BIN)/pytest -n 2 -m '$(MARKED)' $(ARGS)

fuzz: .venv/.dev
	COVRX_HYPOTHESIS=fuzz $(BIN)/pytest -n 2 tests/receiver/test_fuzz.py $(ARGS)

soak: .venv/.dev
	$(BIN)/python -m tests.soak $(ARGS)

drift steer reliability priors network remembering: .venv/.dev
	$(BIN)/python -m tests.$@ $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

lock: .venv/.dev
	$(BIN)/pip freeze --exclude-editable > requirements.lock

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "covrx needs Python 3.11 or later: try make PYTHON=python3.11")'
	@$(PYTHON) -m venv .venv

# The locked versions come first. A Python newer than their wheels gets the newest versions that fit it.
install = @echo "Installing covrx into .venv ..." >&2; \
	$(BIN)/pip install -q --only-binary :all: -c requirements.lock -e '$(1)' >&2 || $(BIN)/pip install -q -e '$(1)' >&2

.venv/.run: pyproject.toml requirements.lock | $(BIN)/pip
	$(call install,.)
	@touch $@

.venv/.dev: pyproject.toml requirements.lock | $(BIN)/pip
	$(call install,.[dev])
	@touch $@ .venv/.run
