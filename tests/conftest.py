"""What all tests share. Compilation dominates their time, so they reuse a few shapes and one cache."""

import gc
import os
import shutil
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit

import osumcs_jax as ox
from osumcs_jax.runtime.memory import is_short_of_maps


def pytest_configure(config):
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="osumcs-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    # Every process of the suite shares compiled kernels there, and none touches the user's own cache.
    os.environ["OSUMCS_CACHE"] = os.environ["JAX_COMPILATION_CACHE_DIR"]
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # This halves the time to compile. Tests of the optimised code clear it, as does `XLA_FLAGS= pytest`.
    flags = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
    if version("jaxlib").startswith("0.10."):  # Later ones drop these quicker emitters.
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ.setdefault("XLA_FLAGS", " ".join(flags))
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    gc.set_threshold(50_000)  # JAX's caches grow large, and searching them is slow.


@pytest.fixture(scope="module", autouse=True)
def memory_maps():
    """What tests compile with `jax.jit` takes them too, and only JAX can let that go."""
    if is_short_of_maps():
        sys.modules["jax"].clear_caches()


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("OSUMCS_DATA")
    if not folder:
        pytest.skip("Set OSUMCS_DATA to the folder of the data sets that are not bundled.")
    return Path(folder)


@pytest.fixture(scope="session")
def logistic_pool():
    """X, y and a continuous surrogate for 4,000 rows."""
    random = np.random.default_rng(0)
    X = np.column_stack([np.ones(4000), random.normal(size=(4000, 3))])
    y = (random.random(4000) < expit(X @ [-0.4, 0.8, -0.5, 0.2])).astype(float)
    return X, y, y + 0.3 * X[:, 1] + random.normal(0, 0.4, 4000)


@pytest.fixture(scope="session")
def python():
    """Run code in a new process with a time limit, and return what it printed."""

    def run(code, timeout=240, **environment):
        done = subprocess.run(
            [sys.executable, "-c", code],
            capture_output=True,
            text=True,
            timeout=timeout,
            env={**os.environ, **environment},
            check=False,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.fixture(scope="session")
def nhanes_pool():
    return ox.load_nhanes()


@pytest.fixture(scope="session")
def laboratory(nhanes_pool):
    return nhanes_pool.set_index("seqn")["obese"]


@pytest.fixture(scope="session")
def begin(nhanes_pool, laboratory):
    """Begin a study, and label waves of the given sizes."""

    def begin(*sizes, data=nhanes_pool, **settings):
        study = ox.Study.from_formula(
            "obese ~ age + race", data, surrogate="obese_self", id="seqn", **settings
        )
        for size in sizes:
            ids = study.draw(size)
            study.record(ids, laboratory[ids.astype(int)])
        return study

    return begin
