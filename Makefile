PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
OUT := outputs/run-$(shell date +%Y%m%d-%H%M%S)

.PHONY: run test lint

# Train SO-MAED briefly, then measure it beside the baselines under a pilot jammer.
run: .venv/base.stamp
	$(BIN)/python scripts/train.py constellation=16qam trainer.max_epochs=3 \
		data.blocks_per_epoch=100 data.validation_blocks=40 out=$(OUT)/train
	$(BIN)/python scripts/evaluate.py ckpt=$(OUT)/train/best.ckpt jammer=pilot out=$(OUT)/evaluate

test: .venv/dev.stamp
	$(BIN)/python -m pytest -n logical --maxprocesses 4

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv .venv

# torch goes first, so that no other package chooses its build.
.venv/base.stamp: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) $(shell grep '^torch==' constraints.txt)
	$(INSTALL) -e .
	touch $@

.venv/dev.stamp: .venv/base.stamp
	$(INSTALL) -e '.[dev]'
	touch $@
