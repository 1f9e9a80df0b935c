# Every target sets up what it needs: .ci/setup picks the environment and runs the command in it.
IN = $(SHELL) .ci/setup
MPIEXEC ?= mpiexec
PARALLEL = python -m pytest -q -p no:cacheprovider

export OMP_NUM_THREADS = 1
export OPENBLAS_NUM_THREADS = 1
export MKL_NUM_THREADS = 1

# Open MPI 4 and 5 otherwise refuse to run as root, or with more ranks than cores.
export OMPI_ALLOW_RUN_AS_ROOT = 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM = 1
export OMPI_MCA_rmaps_base_oversubscribe = 1
export PRTE_MCA_rmaps_default_mapping_policy = :oversubscribe

# MPICH's polling loops otherwise keep a core from the rank that they wait for.
SLEEPY = MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=300

# Three ranks on two cores are slow, so `make test` gives them only these.
CORE = tests/adaptivity/test_adaptivity.py tests/forms/test_references.py \
	tests/stationary/test_minimax.py tests/stationary/test_newton.py tests/whole/test_ranks.py

.PHONY: demo test test-slow test-integration lint bench docs pictures container
.NOTPARALLEL:

demo:
	$(IN) plot python demos/lane_emden.py

test:
	$(IN) test python -m pytest -q -n 2
	$(IN) test $(MPIEXEC) -n 2 $(PARALLEL) -m "parallel and chatty and not (costly or slow)"
	$(SLEEPY) $(IN) test $(MPIEXEC) -n 3 $(PARALLEL) -m "parallel and not (chatty or costly or slow)" $(CORE)

test-slow:
	$(IN) test python -m pytest -q -m slow
	$(IN) test $(MPIEXEC) -n 2 $(PARALLEL) -m "parallel and (slow or costly or not chatty)"
	$(SLEEPY) $(IN) test $(MPIEXEC) -n 3 $(PARALLEL) -m "parallel and not slow"

# Needs Slurm, ParaView and Chromium; see docs/installation.md.
test-integration:
	$(IN) integration python -m pytest -q tests/integration/test_*.py $(ARGS)

lint:
	$(IN) dev python -m ruff check .
	$(IN) dev python -m ruff format --check .
	$(IN) dev python -m mypy
	$(IN) dev lint-imports --no-cache

bench:
	$(IN) bench python benchmarks/run.py $(ARGS)

docs:
	$(IN) dev python -m mkdocs build --strict

pictures:
	$(IN) plot python docs/tools/draw.py $(ARGS)

container:
	bash docker/build.sh
