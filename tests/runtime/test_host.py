"""A call leaves the process as it found it, and works whatever it finds there."""

import faulthandler
import logging
import os
import pickle
import signal
import subprocess
import sys
import zlib
from unittest import mock

import imagecodecs
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hcdjax
from hcdjax.ops.distances import FEW_BANDS
from hcdjax.runs.checkpoints import load_tree, save_tree
from hcdjax.runtime import allocator, compiling, stopping
from tests.conftest import ROOT
from tests.helpers import KEY, TINY, TRAINED, prepared, small_pair, state_of, thorough_for, tiny_config, write_raster

pytestmark = pytest.mark.slow
AS_A_LIBRARY = """
import logging, pathlib, signal, socket, sys, jax, pooch, rasterio, orbax.checkpoint  # They add settings of their own.

def host():
    names = "", "absl", "rasterio", "rasterio._env", "rasterio._err", "rasterio._base", "rasterio._io", "hcdjax"
    loggers = [(x.level, x.handlers[:], x.filters[:]) for x in (*map(logging.getLogger, names), pooch.get_logger())]
    return dict(jax.config.values), loggers, [*map(signal.getsignal, (signal.SIGTERM, signal.SIGINT))]

jax.config.update("jax_enable_x64", True)
found = host()
import hcdjax
from hcdjax.data.datasets import download
from tests.helpers import small_pair, tiny_config

download.remote.PAUSES = ()
with socket.socket() as closed:
    closed.bind(("127.0.0.1", 0))
    try:
        download.fetch(f"http://127.0.0.1:{closed.getsockname()[1]}/a", None, pathlib.Path(sys.argv[1], "a"))
    except download.DownloadError:
        pass
for name in ("sccn", "cross_prediction"):
    hcdjax.detect(*small_pair()[:2], tiny_config(name), workdir=f"{sys.argv[1]}/{name}").with_hints([(3, 4, True)])
assert host() == found
"""
IN_WORKERS = """
import multiprocessing, sys, hcdjax
from hcdjax.data.datasets.simulated import simulate

arguments = *simulate(48, 64, seed=1)[:2], "irmad", None
options = {"settings": {"crf.iterations": 0}}

def in_worker(method):
    with multiprocessing.get_context(method).Pool(1) as pool:
        return pool.apply_async(hcdjax.detect, arguments, options).get(90).metrics["changed_pixels"]

early = in_worker("fork")  # JAX has not started yet.
assert early == hcdjax.detect(*arguments, **options).metrics["changed_pixels"]
in_worker("fork")
"""


def test_a_fork_works_until_jax_has_started_and_is_then_told_to_spawn():
    done = subprocess.run([sys.executable, "-c", IN_WORKERS], capture_output=True, text=True, cwd=ROOT)
    assert "line 14, in <module>" in done.stderr
    assert done.stderr.splitlines()[-1].startswith("RuntimeError: This process was forked")
    assert "'spawn'" in done.stderr


@pytest.mark.parametrize("name", thorough_for(TINY, "acenet", "cae", "ccdf", "dccae"))
def test_every_method_maps_less_than_a_patch_under_x64_and_its_result_survives_a_pickle(name, monkeypatch):
    monkeypatch.setattr("hcdjax.runtime.scratch.HELD_VALUES", 10)  # Maps on disk travel too.
    images = [image[:3, :5] for image in small_pair()[:2]]
    with jax.enable_x64():
        result = hcdjax.detect(*images, tiny_config(name, {"crf.iterations": int(name == "xnet")}))
        again = pickle.loads(pickle.dumps(result))
        assert_array_equal(hcdjax.detect(*images, model=again.model).score, result.score)
    assert (result.score.dtype, np.isfinite(result.score).all(), again.metrics) == (np.float32, True, result.metrics)
    assert_array_equal(again.change_kind, result.change_kind)
    assert again.score.shape == (3, 5)


def test_a_pickled_result_takes_hints_without_its_files(tmp_path):
    paths = [write_raster(tmp_path / f"{i}.tif", image) for i, image in enumerate(small_pair()[:2])]
    result = hcdjax.detect(*paths, tiny_config("irmad")).with_hints([(3, 4, True)])
    stored, expected = pickle.dumps(result), result.with_hints([(30, 40, True)])
    for path in paths:
        path.unlink()
    again = pickle.loads(stored).with_hints([(30, 40, True)])
    assert_array_equal(again.score, expected.score)
    assert (again.transform, again.metrics["hints"]) == (result.transform, 2)


def test_a_truncated_program_in_the_cache_is_replaced(tmp_path):
    def compile_once():
        with compiling.compilation_cache():
            jax.jit(lambda x: 3 * x)(1.0)

    folder = jax.config.values["jax_compilation_cache_dir"]
    compiling._set_cache({"jax_compilation_cache_dir": None})
    try:
        with mock.patch.dict("os.environ", HCDJAX_CACHE_DIR=str(tmp_path)):
            compile_once()
            (entry,) = (tmp_path / "jax").glob("jit__lambda*")
            whole, written = entry.read_bytes(), entry.stat().st_mtime_ns
            compile_once()
            assert entry.stat().st_mtime_ns == written
            for size in (0, len(whole) // 2):
                entry.write_bytes(whole[:size])
                compile_once()
                assert len(entry.read_bytes()) > 0.9 * len(whole)
    finally:
        compiling._set_cache({"jax_compilation_cache_dir": folder})


@pytest.mark.parametrize("compress", [zlib.compress, imagecodecs.zstd_encode])
def test_both_of_the_caches_compressions_are_checked(compress, rng):
    entry = compress(rng.bytes(1000))
    assert [compiling._is_whole(entry[:size]) for size in (None, -1, 500, 3, 0)] == [True, False, False, False, False]


def test_a_call_leaves_its_host_as_it_was_and_works_under_x64(tmp_path):
    environment = {**os.environ, "no_proxy": "127.0.0.1"}
    done = subprocess.run(
        [sys.executable, "-c", AS_A_LIBRARY, tmp_path], env=environment, capture_output=True, text=True, cwd=ROOT
    )
    assert done.returncode == 0, done.stderr


def test_a_map_on_disk_that_outlives_the_program_does_not_crash_it():
    program = "import gc; from hcdjax.runtime.scratch import blank; x = [blank((2**25,), None)]; x += [x]; gc.freeze()"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_checkpoints_leave_logging_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])
    save_tree(tmp_path / "saved", {"a": np.ones(2)})
    load_tree(tmp_path / "saved")
    assert (logging.root.handlers, logging.getLogger("absl").filters) == ([], [])


def test_a_signal_waits_for_the_check_and_a_handler_from_c_is_put_back(tmp_path):
    heard, before = [], signal.signal(signal.SIGTERM, lambda *_: heard.append("Python's"))
    try:
        with (tmp_path / "trace").open("w") as file:
            faulthandler.register(signal.SIGTERM, file, all_threads=False)
            with pytest.raises(stopping.Stopped, match="15"), stopping.deferred(True):
                with stopping.deferred(True):
                    signal.raise_signal(signal.SIGTERM)
                stopping.check()
            stopping.check()
            signal.raise_signal(signal.SIGTERM)
    finally:
        faulthandler.unregister(signal.SIGTERM)
        signal.signal(signal.SIGTERM, before)
    assert (heard, (tmp_path / "trace").read_text().count("Stack (most recent")) == ([], 1)


@pytest.mark.parametrize(("accepts", "options"), [(1, [-3, -1, -8]), (0, [-3])])
def test_a_glibc_that_refuses_the_threshold_keeps_its_own_ways(accepts, options):
    with mock.patch("ctypes.CDLL") as libc, mock.patch("platform.libc_ver", return_value=("glibc", "")):
        libc().mallopt.return_value = accepts
        allocator.keep_freed_memory()
    assert [call.args[0] for call in libc().mallopt.call_args_list] == options


@pytest.mark.parametrize("name", TRAINED)
def test_train_steps_keep_their_types_under_x64(name):
    method, model, data = prepared(name)
    with jax.enable_x64():
        for stage in method.stages:
            state = state_of(method, model, stage.name)
            following, _ = jax.eval_shape(method.train_step, state, data, KEY)
            assert jax.tree.map(lambda x: x.dtype, following) == jax.tree.map(lambda x: x.dtype, state)


@pytest.mark.parametrize("bands", [7, FEW_BANDS + 1])
def test_the_affinities_keep_their_values_under_x64(bands, rng):
    x, y = rng.random((9, 10, 1)), rng.random((9, 10, bands))

    def values():
        return hcdjax.affinity_prior(x, y, 8, 4), *(jax.jit(hcdjax.affinity_matrix)(image[0]) for image in (x, y))

    expected = values()
    with jax.enable_x64():
        for found, wanted in zip(values(), expected, strict=True):
            assert_allclose(found, wanted, atol=1e-4)
