PYTHON ?= python3
VENV ?= .venv
FORKY ?= /var/tmp/cqrs-worker-forky
BIN := $(VENV)/bin
# The tests start many processes, which should not each compile the package.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-cluster test-rabbitmq-4 lint soak bench mutants check-deploy

demo: $(VENV)/with-console
	@$(BIN)/python scripts/provide.py broker
	@$(BIN)/cqrs-worker demo $(ARGS)

test: lint
	@$(BIN)/python scripts/provide.py test-servers
	$(BIN)/pytest --numprocesses 4 $(ARGS)

test-cluster: $(VENV)/with-dev
	@$(BIN)/python scripts/provide.py test-servers
	$(BIN)/pytest -m cluster $(ARGS)

test-rabbitmq-4: $(VENV)/with-dev
	@$(BIN)/python scripts/provide.py test-servers
	scripts/with-rabbitmq-4.sh $(FORKY) $(BIN)/pytest -m 'not checkers' tests/amqp $(ARGS)

lint: $(VENV)/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

soak: $(VENV)/with-dev
	@$(BIN)/python scripts/provide.py test-servers
	$(BIN)/python -m tests.soak $(ARGS)

mutants: $(VENV)/with-dev
	@$(BIN)/python scripts/provide.py test-servers
	$(BIN)/python -m tests.mutants $(ARGS)

bench: $(VENV)/with-bench $(VENV)/bench-tools
	@$(BIN)/python scripts/provide.py test-servers
	$(BIN)/python -m benchmarks $(ARGS)

check-deploy: $(VENV)/with-checkers
	@$(BIN)/python scripts/provide.py checkers
	npm install --silent --ignore-scripts --prefix $(VENV) @asyncapi/parser@3.6.6 amqplib@2.4.4
	$(BIN)/pytest -m checkers $(ARGS)

$(VENV)/bench-tools: benchmarks/requirements.txt Makefile | $(VENV)/with-bench
	@$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -r $<
	@if command -v npm >/dev/null; then \
		npm install --silent --ignore-scripts --prefix $(VENV) @restatedev/restate-server@1.8.1 \
		&& touch $@; \
	fi

# Python compiles a module when it is first used, and most of those installed never are.
$(VENV)/with-%: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing pinned dependencies into $(VENV)"
	@$(BIN)/pip install --quiet --disable-pip-version-check --no-compile -c constraints.txt -e '.[$*]'
	@touch $@

$(BIN)/pip:
	@$(PYTHON) scripts/provide.py venv $(VENV)
