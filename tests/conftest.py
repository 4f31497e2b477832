import os
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"

# Set before JAX starts, and handed on to every process that a test starts.
os.environ["HCDJAX_CACHE_DIR"] = os.environ.setdefault("HCDJAX_TEST_CACHE", tempfile.mkdtemp(prefix="hcdjax-"))
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"  # Tests spend their time compiling.
os.environ["HF_HUB_OFFLINE"] = "1"

settings.register_profile(
    "quick",
    max_examples=20,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_sessionstart():
    from hcdjax.runtime.devices import use_compilation_cache

    use_compilation_cache()


def _shared(name):
    if not (SHARED / name).is_dir():
        pytest.skip(f"needs the public files in ../shared/{name}")
    return SHARED / name


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def data_dir():
    return _shared("data")


@pytest.fixture
def rasters():
    return _shared("rasters")


@pytest.fixture
def cli(capfd):
    """Runs the command line in this process: its exit status, and what it said."""
    from hcdjax.main import main

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, "".join(capfd.readouterr())

    return run
