import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

ROOT = Path(__file__).parent.parent

os.environ.setdefault("MPLBACKEND", "Agg")
# As in ctsmc_jax/_compile.py, for the programs that tests compile themselves.
# The workers use every core already, so splitting a compilation only adds to it.
FLAGS = ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
FLAGS += ["--xla_cpu_experimental_ynn_fusion_type="]
FLAGS += ["--xla_disable_hlo_passes=cpu-parallel-task-assigner"]
if jax.__version_info__ < (0, 11):
    # Most of those programs run once, on a few rows. The library's own keep their options.
    os.environ.setdefault("XLA_FLAGS", " ".join([*FLAGS, "--xla_backend_optimization_level=0"]))
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
# Tracing makes many objects, and each full collection walks through all of JAX's caches.
gc.set_threshold(100_000, 50, 100)
# Compilation is most of the suite's time, and the workers compile many of the same programs.
jax.config.update("jax_compilation_cache_dir", str(ROOT / ".cache" / "jax"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The longest files go first, so that the workers finish together."""
    longest = "test_transforms.py", "test_notebooks.py", "test_online.py", "test_docs.py"
    items.sort(key=lambda item: item.path.name not in longest)


@pytest.fixture(scope="session")
def shared():
    """The folder of reference cases and real data, which is not part of the project."""
    folder = ROOT.parent / "shared"
    if not (folder / "cases").is_dir():
        pytest.skip("needs the reference cases and real data in ../shared")
    return folder


def slow_but(quick, values):
    """Parameters that are all marked slow, apart from the `quick` ones."""
    return [v if v in quick else pytest.param(v, marks=pytest.mark.slow) for v in values]
