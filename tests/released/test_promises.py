"""What a release offered is still there, and what it stored still opens. `record.py` made the fixtures."""

import json
import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import hcdjax
from tests.helpers import read_band
from tests.released import record

RELEASE = Path(__file__).parent / "5a346e2"
PROMISED = json.loads((RELEASE / "interface.json").read_text())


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
    for name, fields in PROMISED["configs"].items():
        assert set(fields.split()) <= set(offered["configs"][name].split()), name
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
