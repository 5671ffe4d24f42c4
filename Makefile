# All paths are relative, so that the checkout's own may hold spaces.
PYTHON_IN_VENV := .venv/bin/python
MPI_SECONDS ?= 1200
SEEDS ?= 0:40,10000:10030,20000:20030,30000:30016,40000:40012,50000:50018,60000:60018

# One thread for each process, and MPI in shared memory.
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
export UCX_TLS ?= self,sm
# A waiting rank gives up its core, so there may be more ranks than cores.
export MPIR_CVAR_CH4_PROGRESS_THROTTLE ?= 1
export MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT ?= 50

.NOTPARALLEL:
.PHONY: help setup demo test test-serial test-parallel test-slow lint docs benchmark validation gauntlet

help:
	@echo "make setup       build .venv, with DOLFINx, PETSc and MPI"
	@echo "make demo        compute a porous-medium flow and draw it"
	@echo "make test        run the quick tests, and a chosen set on 2 and 3 ranks"
	@echo "make test-slow   run all other tests, alone and on 2 and 3 ranks"
	@echo "make lint        run ruff, mypy and import-linter"
	@echo "make docs        build the manual as a site, in build/site"
	@echo "make benchmark   time lagfem and the solvers it is compared with"
	@echo "make validation  measure errors against known answers"
	@echo "make gauntlet    check random problems against a fixed grid; set SEEDS to choose"

setup:
	@bash .ci/setup

demo: setup
	$(PYTHON_IN_VENV) demos/quickstart.py

# Each of these runs the tests whose marks match its last argument.
ALONE = $(PYTHON_IN_VENV) -m pytest -n 2 --dist worksteal -m "$(1)"
# mpirun itself ends all ranks after MPIEXEC_TIMEOUT seconds.
ON_RANKS = MPIEXEC_TIMEOUT=$(MPI_SECONDS) .venv/bin/mpirun -n $(1) \
    $(PYTHON_IN_VENV) -m pytest -q -m "$(2)" -p no:cacheprovider </dev/null
QUICK := parallel(quick=True)

test: test-serial test-parallel

test-serial: setup
	$(call ALONE,not slow)

test-parallel: setup
	$(call ON_RANKS,2,$(QUICK))
	$(call ON_RANKS,3,$(QUICK) and not long)

test-slow: setup
	$(call ALONE,slow)
	$(call ON_RANKS,2,parallel and not $(QUICK))
	$(call ON_RANKS,3,parallel and not $(QUICK) and not long)

lint: setup
	$(PYTHON_IN_VENV) -m ruff check .
	$(PYTHON_IN_VENV) -m ruff format --check .
	$(PYTHON_IN_VENV) -m mypy
	.venv/bin/lint-imports

docs: setup
	$(PYTHON_IN_VENV) -m mkdocs build --strict

benchmark:
	@bash .ci/setup peers
	$(PYTHON_IN_VENV) -m benchmarks

validation: setup
	$(PYTHON_IN_VENV) -m benchmarks.validation

gauntlet: setup
	$(PYTHON_IN_VENV) -m benchmarks.gauntlet --seeds $(SEEDS) --workers 2
