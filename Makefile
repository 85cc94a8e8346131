PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo camera test test-all test-quick test-newest test-lowest gpu-report lint lint-c tables ans-table micro-table firmware-tables synthesis wheel-check

# An environment with the extras that the stem lists, at the versions in constraints.txt.
# Most of its modules are never imported, so Python compiles and caches them on demand.
.PRECIOUS: $(VENV)/.has-%
$(VENV)/.has-%: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile -c constraints.txt -e ".[$*]"
	touch $@

demo: $(VENV)/.has-demo
	$(BIN)/python examples/demo.py $(if $(IMAGE),"$(IMAGE)")

# Runs the C library as a camera in QEMU, and decodes what it sends.
camera:
	$(MAKE) -C firmware/examples/qemu_camera
	$(MAKE) $(VENV)/.has-demo
	$(BIN)/msdec decode build/camera/serial.bin -o build/camera/frames/ --sequence

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not exhaustive" $(ARGS)

test-all: $(VENV)/.has-test
	$(BIN)/python -m pytest -n 2 --dist loadfile $(ARGS)

test-quick: $(VENV)/.has-test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow and not exhaustive" $(ARGS)

# Newer libraries have changed how files are read, in silence.
test-newest:
	bash .ci/test-newest

test-lowest:
	bash .ci/test-lowest

# Checks and times msdec on a GPU. With WHEELS=folder it takes this machine's own Python and torch, and needs no network.
DEVICE ?= cuda
gpu-report: $(if $(WHEELS),,$(VENV)/.has-report)
	$(if $(WHEELS),$(PYTHON),$(BIN)/python) -m tools.gpu_report --device $(DEVICE) $(if $(WHEELS),--wheels "$(WHEELS)")

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

C_FILES := $(shell find firmware tests -name '*.[ch]')
C_FLAGS := -std=c99 -Wall -Wextra -Werror -pedantic -Ifirmware/src

# Needs clang-format and clang-tidy.
lint-c:
	clang-format --dry-run --Werror $(C_FILES)
	$(CC) $(C_FLAGS) -fsyntax-only $(filter %.c,$(C_FILES))
	clang-tidy --quiet $(filter %.c,$(C_FILES)) -- $(C_FLAGS)

tables: $(VENV)/.has-demo
	$(BIN)/python -m tools.tables.golomb_and_range "$(or $(IMAGES),$(error say which images: make tables IMAGES=folder))" build/tables

ans-table: $(VENV)/.has-demo
	OMP_NUM_THREADS=1 $(BIN)/python -m tools.tables.ans "$(or $(IMAGES),$(error say which images: make ans-table IMAGES=folder))" build/tables/ans.bin

micro-table: $(VENV)/.has-demo
	$(BIN)/python -m tools.tables.micro "$(or $(IMAGES),$(error say which images: make micro-table IMAGES=folder))" build/tables/micro.bin

firmware-tables: $(VENV)/.has-demo
	$(BIN)/python -m tools.firmware_tables

# Needs Yosys and nextpnr-ice40.
synthesis: $(VENV)/.has-hardware
	$(BIN)/python benchmarks/synthesis.py

wheel-check: $(VENV)/.has-demo $(VENV)/.has-lint
	bash .ci/check-wheel $(BIN)/python
