# Every target sets up what it needs in .venv. PYTHON picks the interpreter, 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
LOWEST ?= .venv/lowest
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# Most installed modules are never imported, so the rest are compiled on first use, and kept.
INSTALL := pip install -q --no-compile -c constraints.txt
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test test-lowest

demo: .venv/installed
	$(BIN)/python train.py --config configs/quick.yaml
	$(BIN)/python eval.py --checkpoint runs
	@echo "To compare them, run  $(BIN)/tensorboard --logdir runs  and open http://localhost:6006"

docs: .venv/installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "To read it, run  $(BIN)/python -m http.server -b localhost -d site  and open http://localhost:8000"

test: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(ONE_THREAD) $(BIN)/pytest -q -n 2 --dist loadfile

# Every dependency but torch at its lower bound in pyproject.toml. It needs Python 3.11.
test-lowest: $(LOWEST)/installed
	$(ONE_THREAD) $(LOWEST)/bin/pytest -q -n 2 --dist loadfile

$(LOWEST)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(LOWEST)
	grep -oE '"[A-Za-z][^">]*>=[0-9.]+' pyproject.toml | grep -vE '"(torch|setuptools)>' \
		| sed -E 's/"//; s/\[.*\]//; s/>=/==/' > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m $(INSTALL) -c $(LOWEST)/constraints.txt -e ".[dev]"
	touch $@

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/$(INSTALL) -e .
	touch $@

.venv/installed-dev .venv/installed-docs: .venv/installed-%: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/$(INSTALL) -e ".[$*]"
	touch $@
