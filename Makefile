PYTHON ?= python3
# A package index to take torch from, such as one with its CPU build.
TORCH_INDEX ?=
TORCH_NOTE := On Linux it brings gigabytes of CUDA wheels; TORCH_INDEX=URL names an index with a CPU build.
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
OUT := outputs/run-$(shell date +%Y%m%d-%H%M%S)

.PHONY: run test lint docs tutorials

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

# Builds the manual into site/. A broken link or docstring fails the build.
docs: .venv/docs.stamp .venv/node_modules/mathjax
	$(BIN)/python docs/build.py
	@echo "To read it, run $(BIN)/python -m http.server --bind localhost --directory site"

.venv/node_modules/mathjax: | .venv/python.stamp
	@command -v npm >/dev/null || { echo "error: the site takes MathJax from npm. Install Node.js." >&2; exit 1; }
	npm install --silent --no-save --no-package-lock --ignore-scripts --prefix .venv mathjax@3.2.2

# Runs the notebooks at full size, and stores their outputs in them.
tutorials: .venv/tutorials.stamp
	$(BIN)/python scripts/tutorials.py

# A .venv that an unsuitable Python or a failed attempt left behind is made again.
.venv/python.stamp:
	@if ! { $(BIN)/python .ci/check-python && $(BIN)/python -m pip --version; } >/dev/null 2>&1; then \
		command -v $(PYTHON) >/dev/null || \
			{ echo "error: there is no $(PYTHON). Name Python 3.11 to 3.13 with PYTHON=..." >&2; exit 1; }; \
		$(PYTHON) .ci/check-python && echo "Creating .venv with $(PYTHON)." && \
			$(PYTHON) -m venv --clear .venv; \
	fi
	@touch $@

# torch goes first, so that no other package chooses its build.
.venv/base.stamp: pyproject.toml constraints.txt | .venv/python.stamp
	@echo "Installing torch into .venv. $(if $(TORCH_INDEX),,$(TORCH_NOTE))"
	$(INSTALL) $(shell grep '^torch==' constraints.txt)$(if $(TORCH_INDEX), --index-url '$(TORCH_INDEX)')
	@echo "Installing maed-unfold and its other dependencies."
	$(INSTALL) -e .
	@touch $@

.venv/dev.stamp: .venv/base.stamp
	@echo "Installing the test tools, and the extras for files, Sionna and Slurm."
	$(INSTALL) -e '.[dev]'
	@touch $@

.venv/docs.stamp .venv/tutorials.stamp: .venv/%.stamp: .venv/base.stamp
	@echo "Installing the $* extra."
	$(INSTALL) -e '.[$*]'
	@touch $@
