import logging
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).parents[1]
DATA_DIR = Path(os.environ.get("HCDJAX_DATA_DIR") or ROOT.parent / "shared/data").expanduser().absolute()


def _quickest_compiler():
    """Tests spend their time compiling. XLA's older emitters take a third of it, but an unknown flag is fatal."""
    unoptimised = "--xla_backend_optimization_level=0"
    older = f"{unoptimised} --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    trial = [sys.executable, "-c", "import jax; jax.numpy.ones(2)"]
    refused = subprocess.run(trial, env={**os.environ, "XLA_FLAGS": older}, capture_output=True).returncode
    return unoptimised if refused else older


# Set before JAX starts, and handed on to every process that a test starts.
os.environ["HCDJAX_CACHE_DIR"] = os.environ.setdefault("HCDJAX_TEST_CACHE", tempfile.mkdtemp(prefix="hcdjax-"))
if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["XLA_FLAGS"] = _quickest_compiler()
os.environ["HF_HUB_OFFLINE"] = "1"
os.environ.update(JAX_NUMPY_RANK_PROMOTION="raise", JAX_NUMPY_DTYPE_PROMOTION="strict", JAX_LEGACY_PRNG_KEY="error")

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
    from hcdjax.runtime.compiling import use_compilation_cache

    use_compilation_cache()


def _public_files(name):
    """A folder in the data folder, or beside it."""
    for folder in (DATA_DIR / name, DATA_DIR.parent / name):
        if folder.is_dir():
            return folder
    pytest.skip(f"needs $HCDJAX_DATA_DIR/{name}: see docs/contributing.md")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def data_dir():
    from hcdjax.data.datasets import catalogue

    folders = {
        edition.folder or name for name, editions in catalogue().items() for edition in editions if edition.files
    }
    if not all((DATA_DIR / folder).is_dir() for folder in folders):
        pytest.skip("needs the named datasets in $HCDJAX_DATA_DIR: see docs/contributing.md")
    return DATA_DIR


@pytest.fixture
def rasters():
    return _public_files("rasters")


@pytest.fixture
def study_dir():
    return _public_files("study")


@pytest.fixture
def cli(capfd):
    """Runs the command line in this process: its exit status, and its output."""
    from hcdjax.main import main

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, "".join(capfd.readouterr())

    yield run
    logger = logging.getLogger("hcdjax")  # Its handler writes to this test's output.
    logger.handlers, logger.propagate = [], True
    logger.setLevel(logging.NOTSET)
