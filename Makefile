PYTHON ?= python3
DEVICE ?= auto
BIN := .venv/bin

.PHONY: demo restore test check gpu

demo: .venv/installed
	$(BIN)/python scripts/deblur.py data/astronaut.png

restore: .venv/installed
	$(BIN)/deblur restore "$${IMAGE:?name a picture, as in: make restore IMAGE=photo.jpg}"

test: .venv/installed-dev
	$(BIN)/python -m compileall -q deblur
	$(BIN)/python -m pytest

check: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# A machine with a card usually has the torch that suits it, which is then the one to measure.
gpu:
	if $(PYTHON) -c "import torch, scipy, skimage, safetensors" 2>/dev/null; then python=$(PYTHON); \
	else $(MAKE) .venv/installed-gpu && python=$(BIN)/python; fi && \
	$$python scripts/gpu.py --device $(DEVICE)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/installed

.venv/installed-gpu: | $(BIN)/python
	$(BIN)/python -m pip install --quiet "torch>=2.9" numpy scipy scikit-image safetensors
	touch $@
