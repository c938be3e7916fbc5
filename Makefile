PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# pip prefers this release's CPU build wherever its indexes or --find-links offer one.
TORCH ?= torch==2.13.0

# Large libraries are installed without bytecode, and the little that is imported writes its own.
unexport PYTHONDONTWRITEBYTECODE

PACKAGES := envs wrappers scoring learners experiments scripts

# The tests are shuffled, and pytest prints its seed. `make test SEED=123` repeats that shuffle.
SEED = default
PYTEST = pytest -n auto --dist worksteal --randomly-seed=$(SEED)

.PHONY: demo test test-slow lint links test-integrations test-floors libraries
.PHONY: benchmark tables results

demo: $(VENV)/.installed links
	$(BIN)/lqrnet compare --learner \
		st-q,st-q-safeguarded,dqg,dqg-safeguarded,dqp,dqp-safeguarded,relay-q,team-model,local-model

test: $(VENV)/.installed-dev links
	$(BIN)/$(PYTEST) -m "not slow"

test-slow: $(VENV)/.installed-dev links
	$(BIN)/$(PYTEST) -m slow

lint: $(VENV)/.installed-dev links
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p lqrnet

# The package as mypy and pyright must see it: they cannot follow the mapping in pyproject.toml.
links:
	@rm -rf build/typed && mkdir -p build/typed/lqrnet
	@ln -s $(addprefix ../../../,$(filter-out %/__pycache__,$(wildcard core/*)) $(PACKAGES)) build/typed/lqrnet

# RLlib pins gymnasium 1.2.2, BenchMARL an older TorchRL and AgileRL an older PettingZoo, so each
# has a venv of its own. AgileRL's brings JAX, and RLlib's has the oldest SB3 that we allow.
test-integrations: .venv-rllib/.ready .venv-benchmarl/.ready .venv-jax/.ready
	.venv-rllib/bin/$(PYTEST) -k "not learns and not dqn_on" \
		$(addprefix tests/integrations/test_,sb3.py torchrl.py rllib.py)
	.venv-benchmarl/bin/$(PYTEST) "tests/test_docs.py::test_snippets_run[third-party]" \
		$(addprefix tests/integrations/test_,benchmarl.py sb3.py torch_baselines.py torchrl.py install.py)
	.venv-jax/bin/$(PYTEST) $(addprefix tests/integrations/test_,jax.py jax_baselines.py agilerl.py) \
		tests/envs/test_env.py "tests/test_docs.py::test_snippets_run[jax]"

# The lowest versions that pyproject.toml allows. An older numba gets a cache of its own, while the
# other venvs share the one beside the source.
test-floors: .venv-floors/.ready
	NUMBA_CACHE_DIR="$(CURDIR)/.venv-floors/cache" .venv-floors/bin/$(PYTEST) $(ON_FLOORS)

ON_FLOORS = $(addprefix tests/core/test_,matpower.py network.py plant_files.py tables.py) \
	$(addprefix tests/envs/test_,conformance.py env.py seeded_episodes.py) tests/scripts/test_inspect.py

# Pass arguments as in `make benchmark ARGS=--help`.
benchmark: .venv-peers/.ready
	.venv-peers/bin/python benchmarks/run.py $(ARGS)

# The docs' tables, from the stored results or from new runs.
tables: $(VENV)/.installed
	$(BIN)/python docs/results/update.py

results: .venv-benchmarl/.ready .venv-jax/.ready
	.venv-benchmarl/bin/python docs/results/update.py --rerun
	.venv-jax/bin/python docs/results/update.py --rerun field

requirements = $(foreach one,$(shell $(PYTHON) .ci/requirements.py $(1)),"$(one)")
floors = $(subst >=,==,$(call requirements,$(1)))

.venv-rllib/%: EXTRAS = test,torchrl,rllib
.venv-rllib/%: OTHERS = $(call floors,sb3)
.venv-benchmarl/%: EXTRAS = test,sb3,benchmarl
.venv-jax/%: EXTRAS = test,jax
.venv-jax/%: OTHERS = agilerl jaxmarl
.venv-floors/%: EXTRAS = test
.venv-floors/%: OTHERS = $(call floors,base control power excel hdf5 dask)
.venv-floors/%: TORCH =
.venv-peers/%: EXTRAS = peers

# A venv gets its libraries first, which `make --jobs libraries` does for several at once. lqrnet
# comes afterwards and in one venv at a time, since an editable install writes into this folder.
libraries: $(foreach name,jax benchmarl rllib floors,.venv-$(name)/.libraries)

.PRECIOUS: .venv-%/.libraries
.venv-%/.libraries: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(if $(TORCH),$(@D)/bin/python -m pip install --quiet --no-compile $(TORCH))
	$(@D)/bin/python -m pip install --quiet --no-compile $(TORCH) $(OTHERS) \
		$(call requirements,base $(EXTRAS))
	touch $@

.venv-%/.ready: .venv-%/.libraries
	$(@D)/bin/python -m pip install --quiet --no-compile $(TORCH) $(OTHERS) -e ".[$(EXTRAS)]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@
