"""Every benchmark runs at a tiny size, and the speed benchmark counts rightly."""

import json
import runpy
import sys
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import pytest

from benchmarks.operations import count_operations
from hcdjax.ops.convolution import convolve

needs_peers = pytest.mark.skipif(not find_spec("tensorflow") or not find_spec("torch"), reason="needs the peers extra")


@pytest.fixture
def benchmark(tmp_path, monkeypatch):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments, f"--output={tmp_path / 'out.json'}"])
        runpy.run_module(f"benchmarks.{name}", run_name="__main__")
        written = json.loads((tmp_path / "out.json").read_text())
        assert written["hardware"]["cores"]
        return written["results"]

    return run


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
@pytest.mark.parametrize(
    "command",
    [
        "prior --tiny",
        "accuracy --methods irmad --scenes simulated",
        "default_method scenes crops invariance ablation --tiny --seeds 1",
        "large_scenes --megapixels 0.01 --method irmad",
        pytest.param("peers xnet prior --tiny", marks=needs_peers),
    ],
)
def test_at_a_tiny_size(command, benchmark):
    assert benchmark(*command.split())


def test_speed_traces_every_case(benchmark, tmp_path):
    cases = benchmark("speed", "--tiny", "--methods", "sccn", "cross_prediction", f"--trace={tmp_path}")["cases"]
    assert len(cases) == 4 + 2 + 2  # The pure functions, SCCN's two stages, and each method's inference.
    assert all(value > 0 for case in cases.values() for value in case.values())
    assert len(list(tmp_path.rglob("perfetto_trace.json.gz"))) == len(cases)


def test_operations_are_counted_through_loops_and_as_a_direct_convolution():
    def count(function, *shapes):
        return count_operations(jax.make_jaxpr(function)(*map(jnp.ones, shapes)).jaxpr)

    assert count(lambda a, b: jax.lax.map(lambda x: jnp.exp(x @ b), a), (5, 2, 3), (3, 4)) == 5 * 2 * 4 * (2 * 3 + 1)
    gradient = jax.grad(lambda kernel, images: convolve(images, kernel).sum())  # Needs no forward pass.
    assert count(gradient, (3, 3, 16, 20), (2, 48, 50, 16)) == 2 * (2 * 48 * 50) * (9 * 16 * 20)
