"""Several CPU devices and processes give one device's map to 1e-3. Accelerator code is lowered, not run."""

import os
import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hcdjax
from hcdjax.ops.crf import dense_crf
from hcdjax.training.step import initial_state, make_train_step
from tests.helpers import TRAINED, finish, pair_flags, read_band, start, tiny_flags
from tests.methods.test_terms import KEY, prepared

# Gloo would otherwise listen on the address of the host's name.
ON_LOOPBACK = """
import functools, sys, jaxlib._jax as xla, hcdjax.main
xla.make_gloo_tcp_collectives = functools.partial(xla.make_gloo_tcp_collectives, hostname="127.0.0.1")
sys.exit(hcdjax.main.main())
"""


def with_devices(count, folder):
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count={count}"
    return {**os.environ, "XLA_FLAGS": flags, "HCDJAX_CACHE_DIR": str(folder), "no_proxy": "127.0.0.1"}


@pytest.mark.parametrize("name", ["dccae", "cross_prediction"])
def test_three_devices_match_one(name, cli, tmp_path):
    command = [
        *pair_flags(tmp_path),
        *tiny_flags(name, {"tile": 32} | ({"train.batch": 4} if name == "dccae" else {})),
    ]
    assert cli(*command, f"--workdir={tmp_path / 'one'}")[0] == 0
    status, said = finish(start(*command, f"--workdir={tmp_path / 'three'}", env=with_devices(3, tmp_path)))
    assert status == 0, said
    assert "cpu:2" in (tmp_path / "three/run.json").read_text()
    assert_allclose(*(read_band(tmp_path / run / "change_score.tif") for run in ("one", "three")), atol=1e-3)


def test_two_processes_match_one(cli, tmp_path):
    command = [*pair_flags(tmp_path), *tiny_flags("xnet", {"tile": 32})]
    assert cli(*command, f"--workdir={tmp_path / 'one'}")[0] == 0
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        command += [f"--coordinator=127.0.0.1:{free.getsockname()[1]}", "--process_count=2"]
    options = {
        "env": with_devices(1, tmp_path),
        "stdout": subprocess.PIPE,
        "stderr": subprocess.STDOUT,
        "text": True,
    }
    processes = [
        subprocess.Popen(
            [
                sys.executable,
                "-c",
                ON_LOOPBACK,
                *command,
                f"--process_index={i}",
                f"--workdir={tmp_path / str(i)}",
            ],
            **options,
        )
        for i in range(2)
    ]
    for status, said in [finish(process) for process in processes]:
        assert status == 0, said
    assert not (tmp_path / "1").exists()
    assert_allclose(*(read_band(tmp_path / run / "change_score.tif") for run in ("one", "0")), atol=1e-3)


def lowered(function, *arguments, platform):
    flat, layout = jax.tree.flatten(arguments)
    call = jax.jit(lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(layout, leaves))))
    text = jax.export.export(call, platforms=[platform])(*flat).mlir_module()
    assert "callback" not in text
    return text


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("name", TRAINED)
def test_every_train_step_lowers_for_accelerators(name, platform):
    method, model, data = prepared(name)
    for stage in method.stages:
        text = lowered(make_train_step(stage), initial_state(stage, model), data, KEY, platform=platform)
        assert "lapack" not in text


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_accelerators_keep_xlas_own_convolution_gradient(platform):
    method, model, data = prepared("xnet")
    arguments = make_train_step(method.stages[0]), initial_state(method.stages[0], model), data, KEY
    cpu, other = (lowered(*arguments, platform=each).count("stablehlo.convolution") for each in ("cpu", platform))
    assert other > cpu


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_prior_crf_distances_and_cca_lower_at_full_precision(platform):
    image, rows = np.ones((20, 20, 30), np.float32), np.ones((30, 30), np.float32)
    assert "exponential" in lowered(dense_crf, image[..., 0], image, image[..., 0] > 0, platform=platform)
    for function, argument in (
        (hcdjax.affinity_prior, image),
        (hcdjax.crossmodal_distance, rows),
        (hcdjax.weighted_cca, rows),
    ):
        # The TPU's SVD is made of JAX's own products, which are held to full precision too.
        products = re.findall(r"stablehlo\.dot_general.*", lowered(function, argument, argument, platform=platform))
        assert products
        assert all("HIGHEST" in product for product in products)
