"""Kinds of change and the least area, on a toy method whose right answers are known."""

import json
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import ndimage

import hcdjax
from hcdjax.corrections.kinds import MovedKinds
from hcdjax.tiling.regions import Regions
from hcdjax.tiling.window import Window
from tests.helpers import pair_flags, read_band, write_raster

KINDS = np.zeros((64, 80), np.uint8)
KINDS[4:28, 4:34], KINDS[36:56, 10:30], KINDS[10:20, 50:70], KINDS[40:42, 60:62] = 1, 2, 3, 3
KINDS[60:, 70:] = 255


def evidence_of(model, pair):
    usual = jnp.reshape(model.constants["usual"], (1, 1, -1))
    return jnp.stack([pair.after[..., 0], -pair.after[..., 1], -pair.after[..., 0]], -1) - usual


def measure(model, pair):
    """Its own kinds are 4 for dark, 0 for bright and 2 for dark in the second band, which is doubtful."""
    evidence = evidence_of(model, pair)
    score, kind = evidence.max(axis=-1).clip(0, 1), 2 * evidence.argmax(axis=-1).astype(jnp.float32)
    return {"score": jnp.where(kind == 2, 0.3 * score, score), "kind": jnp.where(score > 0.4, kind + 6, kind)}


def calibrate(model, data):
    first, second = np.median(data["after"], axis=(0, 1))
    return {"usual": np.float32([first, -second, -first])}


def toy(config, sizes):
    return hcdjax.Method(measure, calibrate=calibrate)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("kinds"), np.random.default_rng(0)
    before, after = np.float32(rng.normal(0, 0.03, (2, *KINDS.shape, 2)))
    before[KINDS == 1, 1] += 2
    before[KINDS == 255] = np.nan
    after += 2 * np.dstack([1.0 * (KINDS == 3) - (KINDS == 1), -1.0 * (KINDS == 2)])
    return write_raster(folder / "before.tif", before), write_raster(folder / "after.tif", after)


def detect(files, **options):
    settings = {"crf.iterations": 0, "threshold": 0.4, "log.before": "no", "log.after": "no"}
    return hcdjax.detect(*files, hcdjax.base_config(toy), settings=settings, **options)


def holding(*kinds):
    return np.where(KINDS == 255, 255, np.isin(KINDS, kinds))


def test_kinds_are_numbered_by_area_and_the_doubtful_one_is_left_out(files):
    result = detect(files)
    assert_array_equal(result.change_kind, KINDS, strict=True)
    assert_array_equal(result.change_map, holding(1, 3))
    listed = result.metrics["kinds"]
    assert [(x["kind"], x["pixels"], x["in_map"]) for x in listed] == [(1, 720, True), (2, 400, False), (3, 204, True)]
    assert [x["area_km2"] for x in listed] == pytest.approx([0.072, 0.04, 0.0204], rel=2e-3)
    assert listed[0]["words"].endswith("darker in band 1; was very bright in band 2")
    assert ("darker in band 2" in listed[1]["words"], "brighter in band 1" in listed[2]["words"]) == (True, True)
    assert [{KINDS[tuple(place)] for place in x["places"]} for x in listed] == [{1}, {2}, {3}]
    assert (result.crs.to_epsg(), result.transform.a, "unaided" in result.metrics) == (32633, 10, False)

    chosen = result
    for kinds in ([2], [], [3, 1, 2]):
        chosen = chosen.with_kinds(kinds)
        assert_array_equal(chosen.change_map, holding(*kinds))
        assert_array_equal(chosen.change_kind, KINDS)
        assert [x["kind"] for x in chosen.metrics["kinds"] if x["in_map"]] == sorted(kinds)
        assert (chosen.metrics["aid"], chosen.metrics["unaided"]["changed_pixels"]) == ("your choice of kinds", 924)
    assert_array_equal(chosen.with_kinds(None).score, result.score)
    for wrong in ([4], [0], "1", 1, [1.5], [True]):
        with pytest.raises(hcdjax.InputError, match=r"no kind 4: choose from 1 to 3|list of numbers"):
            result.with_kinds(wrong)


def test_the_choice_is_stored_and_works_with_hints_and_a_least_area(files, tmp_path, monkeypatch):
    with pytest.raises(hcdjax.InputError, match="no kind 5"):
        detect(files, workdir=tmp_path, kinds=[5])
    monkeypatch.setattr("hcdjax.runner.fit", None)  # That fit is kept.
    monkeypatch.setattr("hcdjax.runtime.scratch.HELD_VALUES", 0)
    assert_array_equal(detect(files, workdir=tmp_path, kinds=[2, 3]).change_map, holding(2, 3))
    result = detect(files, workdir=tmp_path, hints=[(15, 60, False)])
    assert [result.change_map[at] for at in ((15, 18), (45, 20), (15, 57))] == [0, 1, 0]
    assert "1 hint and your choice of kinds" in (tmp_path / "report.html").read_text()
    assert_array_equal(read_band(tmp_path / "change_kind.tif"), KINDS)
    assert_array_equal(read_band(tmp_path / "change_map_unaided.tif"), holding(1, 3))

    result.with_hints([])
    for least, pixels in ((390, [720, 200, 4]), (410, [720, 200]), (0, [720, 200, 4])):
        result = detect(files, workdir=tmp_path, min_area=least)
        regions = [each["properties"] for each in json.loads((tmp_path / "changes.geojson").read_text())["features"]]
        assert [(x["pixels"], x["kind"]) for x in regions] == list(zip(pixels, (1, 3, 3), strict=False))
        assert result.metrics["changed_pixels"] == (result.score > 0.4).sum() == sum(pixels)


@pytest.mark.parametrize("pixels", [2**20, 1400])
def test_another_methods_flagged_ground_is_clustered(files, pixels, monkeypatch):
    for module in ("pipeline.kinds", "runs.detection"):
        monkeypatch.setattr(f"hcdjax.{module}.VIEW_PIXELS", pixels)
    method = hcdjax.Method(lambda *given: {"score": evidence_of(*given).max(axis=-1).clip(0, 1)}, calibrate=calibrate)
    settings = {"crf.iterations": 0, "threshold": 0.4, "log.before": "no", "log.after": "no"}
    result = hcdjax.detect(*files, hcdjax.base_config(lambda config, sizes: method), settings=settings)
    assert_array_equal(result.change_kind, KINDS)
    assert_array_equal(result.change_map, holding(1, 2, 3))


def test_kinds_on_the_command_line(cli, tmp_path):
    command = [*pair_flags(tmp_path), "--config=irmad", f"--workdir={tmp_path / 'run'}"]
    for flag in ("--kinds=water", "--kinds=7", "--min_area=1,000", "--min_area=-1"):
        assert (cli(*command, flag)[0], (tmp_path / "run").exists()) == (2, False)
    status, log = cli(*command, "--kinds=1")
    assert (status, "Kind 1, " in log, "with your choice of kinds" in log) == (0, True, True), log
    assert_array_equal(read_band(tmp_path / "run/change_map.tif"), read_band(tmp_path / "run/change_kind.tif") == 1)


@given(st.floats(0.01, 0.99))
def test_a_moved_kind_crosses_the_threshold_and_keeps_its_order(threshold):
    scores = np.sort(np.float32([*np.linspace(0, 1, 99), threshold, np.nextafter(np.float32(threshold), 1)]))
    kinds = np.where(scores > threshold, 1, 2)
    moved = MovedKinds(left_out=(1,), taken_in=(2,)).scores(scores, kinds, threshold)
    assert_array_equal(moved > threshold, kinds == 2)
    for kind in (1, 2):
        assert (np.diff(moved[kinds == kind]) >= 0).all()
        assert len(np.unique(moved[kinds == kind])) >= (kinds == kind).sum() - 2
    assert_array_equal(MovedKinds(left_out=(1,)).scores(scores, kinds, threshold)[kinds == 2], scores[kinds == 2])


@given(st.integers(0, 99), st.integers(1, 9), st.integers(1, 30))
def test_specks_are_found_across_strips(seed, rows, least):
    mask = np.random.default_rng(seed).random((20, 15)) < 0.55
    labels, areas = ndimage.label(mask)[0], np.arange(20) % 3 + 1.0
    expected = mask & (np.bincount(labels.ravel(), areas.repeat(15)) < least)[labels]
    within = SimpleNamespace(strips=lambda: (Window(top, 0, min(rows, 20 - top), 15) for top in range(0, 20, rows)))
    regions = Regions(lambda strip: mask[strip.slices], within, areas)
    assert_array_equal(np.vstack([small for _, small in regions.masks(regions.sizes < least)]), expected)
