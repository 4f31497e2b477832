import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import hcdjax
from hcdjax.corrections import stratified_sampling as sampling
from tests.helpers import pair_flags, read_band, small_pair

BEFORE, AFTER, TRUTH = small_pair()


@pytest.fixture(scope="module")
def result():
    return hcdjax.detect(
        BEFORE, AFTER + 4 * AFTER.std() * (TRUTH * (np.arange(48)[:, None] % 3 > 0))[..., None], "irmad"
    )


def answered(places):
    return [(row, column, TRUTH[row, column]) for row, column in places]


def example(sizes, asked, found):
    """Strata in one row, whose first places are asked, and the first of those changed."""
    starts = np.cumsum([0, *sizes])
    columns = np.concatenate([start + np.arange(count) for start, count in zip(starts, asked, strict=False)])
    changed = np.concatenate([np.arange(count) < yes for count, yes in zip(asked, found, strict=True)])
    return np.repeat(range(len(sizes)), sizes)[None], np.transpose([0 * columns, columns]), changed


def test_an_example_worked_out_on_paper():
    """Of 1,000 pixels, 700 · 1/20 + 200 · 2/10 + 100 · 8/10 = 35 + 40 + 80 have changed."""
    strata, places, changed = example([700, 200, 100], [20, 10, 10], [1, 2, 8])
    figures = sampling.estimate(strata, strata == 2, places, changed)
    assert [each.estimate for each in figures.values()] == pytest.approx([0.155, 0.8, 80 / 155])
    assert_allclose(
        figures["precision"][1:], [stats.beta.ppf(0.025, 8.1, 2.4), stats.beta.isf(0.025, 8.4, 2.1)], atol=0.02
    )

    later = strata == 2  # It gains 100 pixels of the middle stratum, with 4 of its answers and both changed ones.
    later[0, 700:704] = later[0, 804:900] = True
    moved = sampling.estimate(strata, later, places, changed)
    assert moved["changed_fraction"] == pytest.approx(figures["changed_fraction"])
    # Each answer there stands for 20 pixels: 80 + 2 · 20 are rightly flagged, of 100 + 4 · 20, and of 155 changed.
    assert (moved["precision"].estimate, moved["recall"].estimate) == pytest.approx((120 / 180, 120 / 155))
    empty = sampling.estimate(strata, strata == 9, places, changed)
    assert (empty["precision"], empty["recall"].estimate) == ((None, None, None), 0)


def test_precision_is_unbiased_for_a_map_that_cuts_across_the_strata():
    """The map takes a small, truly changed part of a large stratum, which most samples miss."""
    strata, truth = np.repeat([0, 4], [9000, 1000])[None], np.zeros((1, 10_000), bool)
    truth[0, 8700:9500] = True
    flagged = truth | (strata == 4)
    samples = (sampling.draw(strata, 100, seed) for seed in range(200))
    found = [sampling.estimate(strata, flagged, at, truth[tuple(at.T)])["precision"].estimate for at in samples]
    assert np.mean(found) == pytest.approx(800 / 1300, abs=0.02)


def test_with_many_answers_the_interval_is_the_normal_one():
    weights, rates = np.array([0.8, 0.2]), np.array([0.1, 0.7])
    strata, places, changed = example([8000, 2000], [1000, 1000], [100, 700])
    half = 1.96 * np.sqrt(weights**2 @ (rates * (1 - rates)) / 999)
    figures = sampling.estimate(strata, strata == 1, places, changed)
    assert_allclose(figures["changed_fraction"], [0.22, 0.22 - half, 0.22 + half], atol=1.5e-3)
    recall = 0.14 / 0.22  # By the delta method.
    half = 1.96 * np.sqrt((weights * [recall, 1 - recall]) ** 2 @ (rates * (1 - rates)) / 999) / 0.22
    assert_allclose(figures["recall"], [recall, recall - half, recall + half], atol=5e-3)


def test_estimates_are_unbiased_and_their_intervals_hold(result):
    """Also for a map that was changed after the sample was drawn."""
    score, later = result.score, result.score > np.quantile(result.score, 0.7)
    strata = sampling.stratify(score, result.change_map == 1, 1)
    samples = [sampling.draw(strata, 100, seed) for seed in range(100)]
    trials = np.array([[*sampling.estimate(strata, later, at, TRUTH[tuple(at.T)] == 1).values()] for at in samples])
    truth = np.array([TRUTH.mean(), TRUTH[later].mean(), later[TRUTH == 1].mean()])
    assert trials[:, 0, 0].mean() == pytest.approx(truth[0], rel=0.06)
    assert ((trials[..., 1] <= truth) & (truth <= trials[..., 2])).mean(axis=0).min() >= 0.9


def test_checks_measure_the_map_and_never_change_it(result):
    with pytest.raises(hcdjax.InputError, match="not a place of the sample"):
        result.with_checks([(1, 1, True)])
    other, places = result.places_to_check(60, seed=1), result.places_to_check(100)
    assert (places.shape, len(np.unique(places, axis=0))) == ((100, 2), 100)
    assert_array_equal(result.places_to_check(30), places[:30])
    checked = result.with_checks(answered(places[:40])).with_checks([*answered(places[40:99]), (*places[99], None)])
    figures = checked.metrics["checked"]
    assert (figures["places"], figures["cannot_tell"], "unaided" in checked.metrics) == (99, 1, False)
    assert figures["changed_fraction"]["low"] < TRUTH.mean() < figures["changed_fraction"]["high"]
    assert_array_equal(checked.score, result.score)
    assert checked.with_checks(answered(other)).metrics["checked"]["places"] == 60

    emptied = checked.with_kinds([])
    assert emptied.metrics["checked"]["changed_fraction"] == figures["changed_fraction"]
    assert emptied.metrics["checked"]["recall"]["high"] == 0 < figures["recall"]["low"]
    assert_array_equal(emptied.places_to_check(100), places)
    assert "flatters" in checked.with_hints(answered(places[:3])).warnings[-1]
    assert "could not be told" in result.with_checks([(*place, None) for place in places]).warnings[-1]
    stray = next(place for place in np.ndindex(TRUTH.shape) if list(place) not in [*places.tolist(), *other.tolist()])
    for wrong in ([(*stray, 1)], [(*places[0], 1), (*places[0], 0)], [(*places[0], 2)], places, [(-1, 0, 1)]):
        with pytest.raises(hcdjax.InputError, match=r"not a place of the sample|Check \d"):
            result.with_checks(wrong)


def test_places_go_to_the_field_and_come_back(cli, tmp_path, monkeypatch):
    folder, table = tmp_path / "run", tmp_path / "field.csv"
    command, file = [*pair_flags(tmp_path), "--config=irmad", f"--workdir={folder}"], folder / "checks.geojson"
    assert cli(*command, "--check=0")[0] == 2
    assert "lists 30 places" in cli(*command, "--check=30")[1]
    assert "only a count of pixels" in (folder / "report.html").read_text()
    change_map, content = read_band(folder / "change_map.tif"), json.loads(file.read_text())
    listed = [feature["properties"] for feature in content["features"]]
    assert {tuple(each) for each in listed} == {("number", "row", "column", "changed")}
    for each in listed[:20]:
        each |= {"changed": int(TRUTH[each["row"], each["column"]]), "note": "wet"}
    file.write_text(json.dumps(content))
    table.write_text("row;column;changed\n" + "".join(f"{x['row']};{x['column']};?\n" for x in listed[20:23]))
    with monkeypatch.context() as patch:
        patch.setattr("hcdjax.runner.fit", None)
        status, log = cli(*command, f"--checks={table}", "--check=40")
    assert (status, "Checked at 20 places (3 more" in log) == (0, True), log
    checked = json.loads((folder / "metrics.json").read_text())["checked"]
    assert checked["changed_area_km2"]["high"] == pytest.approx(checked["changed_fraction"]["high"] * 0.3072, rel=2e-3)
    assert (file.read_text().count("wet"), file.read_text().count("number")) == (20, 40)
    assert "only a count of pixels" not in (folder / "report.html").read_text()
    assert_array_equal(read_band(folder / "change_map.tif"), change_map)

    assert "Checked" not in cli(*command, "--overwrite")[1]
    assert "Checked at 20 places" in cli(*command, f"--checks={folder / 'checks-1.geojson'}")[1]
