"""What a release offered is still there, and what it stored still opens. `record.py` made the fixtures."""

import json
import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import hcdjax
from hcdjax.config import fields, from_fields
from hcdjax.pipeline.former import as_begun
from tests.helpers import read_band
from tests.released import record

RELEASE = Path(__file__).parent / "5a346e2"
PROMISED = json.loads((RELEASE / "interface.json").read_text())
DEFAULTS = json.loads((RELEASE / "defaults.json").read_text())


@pytest.fixture(scope="module")
def offered():
    return record.interface()


@pytest.fixture
def stored(tmp_path, monkeypatch):
    shutil.copytree(RELEASE, tmp_path / "release")
    monkeypatch.chdir(tmp_path / "release")


def assert_same_maps(folder, expected):
    assert_allclose(*(read_band(f"{run}/change_score.tif") for run in (folder, expected)), atol=1e-3)
    assert (read_band(f"{folder}/change_map.tif") != read_band(f"{expected}/change_map.tif")).sum() <= 1


def test_names_flags_and_fields_are_kept(offered):
    for part in ("names", "flags"):
        assert set(PROMISED[part]) <= set(offered[part])
    for name, members in PROMISED["members"].items():
        assert set(members) <= set(offered["members"][name]), name
    for name, promised in PROMISED["configs"].items():
        assert set(promised.split()) <= set(offered["configs"][name].split()), name
    assert issubclass(hcdjax.InputError, ValueError)


def test_every_call_still_binds(offered):
    for name, old in PROMISED["calls"].items():
        new = offered["calls"][name]
        positional = [each for each in old if "POSITIONAL" in each]
        assert (new[: len(positional)], set(old) - set(new)) == (positional, set()), name
        assert not [each for each in set(new) - set(old) if each.endswith("required")], name


@pytest.mark.parametrize("run", record.RUNS)
def test_a_stored_model_gives_the_map_that_it_gave(run, stored, cli):
    status, said = cli(*record.PAIR, f"--model={run}", "--workdir=again")
    assert status == 0, said
    assert_same_maps("again", run)


def test_a_stopped_run_resumes(stored, cli):
    status, said = cli(*record.PAIR, *record.XNET, "--workdir=stopped")
    assert (status, "Resuming from step 100." in said) == (0, True), said
    assert_same_maps("stopped", "xnet")


@pytest.mark.parametrize("name", DEFAULTS)
def test_the_same_command_takes_up_the_defaults_that_a_run_began_with(name, tmp_path):
    (tmp_path / "run.json").write_text(json.dumps({"config": DEFAULTS[name]}))
    resumed = dict(fields(as_begun(hcdjax.load_config(name), tmp_path)))
    assert set(fields(from_fields(DEFAULTS[name]))) <= set(resumed.items())
    assert not resumed.get("averaged")


def test_former_defaults_overrule_no_choice(tmp_path):
    (tmp_path / "run.json").write_text(json.dumps({"config": DEFAULTS["sparse_residual:fast"]}))
    resumed = as_begun(hcdjax.load_config("sparse_residual", {"crf.iterations": 2}), tmp_path)
    assert (resumed.crf.iterations, resumed.network.active_share) == (2, 0.1)
    one_chosen = hcdjax.load_config("sparse_residual", {"crf.iterations": 0})
    (tmp_path / "run.json").write_text(json.dumps({"config": dict(fields(one_chosen))}))
    assert as_begun(hcdjax.load_config("sparse_residual"), tmp_path).crf.iterations == 5


def test_a_run_with_former_defaults_goes_on_until_it_is_overwritten(stored, cli):
    tiny = "network.width=4", "train.steps=2", "train.updates=", "crf.iterations=0"
    command = *record.PAIR, "--config=cae", *(f"--config.{setting}" for setting in tiny), "--workdir=cae"
    for extra, first_weight in (["--config.train.first_weight=zero"], "zero"), ([], "zero"), (["--overwrite"], "one"):
        status, said = cli(*command, *extra)
        assert (status, "keeps its earlier defaults" in said) == (0, not extra), said
        assert json.loads(Path("cae/run.json").read_text())["config"]["train.first_weight"] == first_weight
