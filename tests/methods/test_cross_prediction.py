import numpy as np
import pytest

import hcdjax
from hcdjax.data.simulated import simulate

SIZE = (256, 320)  # One size throughout, which is compiled once.


@pytest.fixture(scope="module")
def scene():
    return simulate(*SIZE)


@pytest.fixture(scope="module")
def plain(scene):
    return hcdjax.detect(*scene[:2], truth=scene[2])


def test_finds_the_simulated_changes_without_doubt(plain):
    assert plain.metrics["kappa"] > 0.78
    assert plain.warnings == []


@pytest.mark.parametrize("variation", ["flipped", "reordered", "gain and offset", "decibels"])
def test_is_blind_to_how_the_images_are_stored(scene, plain, variation):
    before, after, truth = scene
    before, after, truth = {
        "flipped": (before[::-1], after[::-1], truth[::-1]),
        "reordered": (before[..., ::-1], after[..., ::-1], truth),
        "gain and offset": (before * [1, 50, 3, 0.1] - 7, after * [9, 0.5] - 0.02, truth),
        "decibels": (before, 10 * np.log10(after), truth),
    }[variation]
    assert hcdjax.detect(before, after, truth=truth).metrics["kappa"] == pytest.approx(plain.metrics["kappa"], abs=0.03)


def test_says_that_nothing_changed():
    before, after, _ = simulate(*SIZE, changes=False)
    assert hcdjax.detect(before, after).metrics["changed_fraction"] < 0.02


def test_doubts_unrelated_images(scene):
    (warning, *_) = hcdjax.detect(scene[0], simulate(*SIZE, seed=5)[1][::-1]).warnings
    assert "share almost no detail" in warning


@pytest.mark.parametrize("shape", [(48, 64), (3, 2)])
def test_an_image_against_itself_shows_no_change(scene, shape):
    image = scene[0][: shape[0], : shape[1]]
    result = hcdjax.detect(image, image)
    assert not result.change_map.any()


def test_real_radar_and_optical_pair(data_dir):
    assert hcdjax.run(hcdjax.load_dataset("italy", data_dir, download=False)).metrics["kappa"] > 0.7
