"""Many pairs are found in the usual layouts or by patterns, and never matched wrongly."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import hcdjax
from hcdjax.data.datasets.simulated import simulate
from tests.conftest import DATA_DIR


def write(root, *names):
    """Each image shows its own number, so that a wrong partner is seen."""
    for name in names:
        number = int("".join(filter(str.isdigit, Path(name).stem.partition("_20")[0]))[-1:] or 0)
        values = np.random.default_rng(len(name)).integers(20, 200, (20, 24), np.uint8)
        is_truth = any(word in name.lower() for word in ("label", "truth", "gt", "mask"))
        values = np.uint8(255 * (np.arange(20)[:, None] + 0 * values <= number)) if is_truth else values
        values[5, 5] = values[5, 5] if is_truth else 100 + number
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(values).save(root / name)


def numbers(scene):
    marks = [int(raster.read()[5, 5, 0]) - 100 for raster in (scene.before, scene.after)]
    return {*marks, *([int(scene.truth.read()[:, 0].sum()) - 1] if scene.truth else [])}


@pytest.mark.parametrize(
    ("layout", "source", "names"),
    [
        (("A/t{}.png", "B/t{}.png", "label/t{}.png"), ["."], ["t1", "t2"]),
        (("Time1/{}.png", "Time2/{}.tif", "GT/{}.png"), ["."], ["1", "2"]),
        (("set/pre-event/x{}.png", "set/post-event/x{}.png", "set/masks/x{}.png"), ["."], ["x1", "x2"]),
        (("A/x{}_2019.png", "B/x{}_20210304.png", "label/x{}.png"), ["."], ["x1", "x2"]),
        (("p{}_before.png", "p{}_after.png", "p{}_truth.png"), ["."], ["p1", "p2"]),
        (("before/S2_before_0{}.png", "after/S1_after_0{}.png", "mask/S1_mask_0{}.png"), ["."], ["01", "02"]),
        (("s2/opt_{}.png", "s1/{}_sar.png", "gt/m{}.png"), ["s2/*.png", "s1/*.png", "gt/*.png"], ["1", "2"]),
        (("c{0}/x{0}.png", "c{0}/y{0}.png", "c{0}/gt{0}.png"), ["c*/x*", "c*/y*", "c*/gt*"], ["1", "2"]),
    ],
)
def test_a_layout_gives_its_pairs(layout, source, names, tmp_path):
    write(tmp_path, *(name.format(number) for name in layout for number in (1, 2)))
    pairs = hcdjax.open_pairs(*(tmp_path / each for each in source))
    assert [(scene.name, numbers(scene), bool(scene.truth)) for scene in pairs] == [
        (name, {number}, True) for number, name in enumerate(names, 1)
    ]


def test_splits_keep_equal_names_apart_and_a_label_may_be_missing(tmp_path):
    write(tmp_path, *(f"{split}/{role}/{n}.png" for split in ("train", "test") for role in "AB" for n in (1, 2)))
    write(tmp_path, "train/label/2.png")
    pairs = hcdjax.open_pairs(tmp_path)
    assert {x.name: bool(x.truth) for x in pairs} == {
        "test/1": False,
        "test/2": False,
        "train/1": False,
        "train/2": True,
    }
    assert hcdjax.open_pairs(tmp_path / "train").names == ("1", "2")
    assert (pairs[-1].name, pairs[1:3].names, numbers(pairs["train/2"])) == ("train/2", ("test/2", "train/1"), {2})


@pytest.mark.parametrize("lone", ["A/3.png", "B/3.png", "label/3.png"])
def test_a_file_without_its_partner_is_named(lone, tmp_path):
    write(tmp_path, lone, *(f"{role}/{n}.png" for role in ("A", "B", "label") for n in (1, 2)))
    with pytest.raises(hcdjax.InputError, match=f"{lone} has no partner"):
        hcdjax.open_pairs(tmp_path)


@pytest.mark.parametrize(
    ("images", "labels"),
    [(["test_1", "test_2"], ["train_1", "train_2"]), (["0_3", "0_4"], ["1_3", "1_4"]), (["x_3", "x_4"], ["x_7_3"])],
)
def test_names_that_differ_in_a_split_or_a_number_are_no_partners(images, labels, tmp_path):
    write(tmp_path, *(f"{role}/{x}.png" for role in "AB" for x in images), *(f"label/{x}.png" for x in labels))
    with pytest.raises(hcdjax.InputError, match="no partner"):
        hcdjax.open_pairs(tmp_path)


def test_one_pair_needs_no_common_name_and_bands_are_no_pairs(tmp_path):
    write(tmp_path / "one", "before/before.png", "after/after.png", "label/change_label.png", "__MACOSX/A/._1.png")
    assert [bool(scene.truth) for scene in hcdjax.open_pairs(tmp_path / "one")] == [True]
    write(tmp_path / "bands", *(f"{city}/imgs_{n}/B0{band}.png" for city in "xy" for n in "12" for band in "23"))
    with pytest.raises(hcdjax.InputError, match="named as bands"):
        hcdjax.open_pairs(tmp_path / "bands")
    pairs = hcdjax.open_pairs(tmp_path / "bands/*/imgs_1", tmp_path / "bands/*/imgs_2")
    assert [(scene.name, scene.before.bands) for scene in pairs] == [("x", 2), ("y", 2)]


def test_nothing_is_opened_until_it_is_asked_for(tmp_path):
    write(tmp_path, "A/1.png", "B/1.png", "A/2.png")
    (tmp_path / "B/2.png").write_text("Not an image.")
    pairs = hcdjax.open_pairs(tmp_path)
    assert numbers(pairs[0]) == {1}
    with pytest.raises(hcdjax.InputError, match=r"2\.png"):
        pairs[1]


def test_a_pattern_stacks_bands_but_not_places(tmp_path):
    for number in range(3):
        image = simulate(128, 128, seed=number)[0]
        image = np.uint8(255 * image / image.max())
        Image.fromarray(image[..., :3]).save(tmp_path / f"place{number}.png")
        Image.fromarray(image[..., number]).save(tmp_path / f"apart{number}.png")
    for number in range(3):
        Image.fromarray(image[..., number]).save(tmp_path / f"same{number}.png")
    assert hcdjax.open_scene(tmp_path / "same*.png", image[::-1]).before.bands == 3
    for name in ("place", "apart"):
        with pytest.raises(hcdjax.InputError, match=r"different places.*--pairs"):
            hcdjax.open_scene(tmp_path / f"{name}*.png", image)
    assert hcdjax.open_scene([tmp_path / f"apart{number}.png" for number in range(3)], image).before.bands == 3


def test_large_images_may_differ_by_a_pixel(rng):
    before, after = rng.random((2, 384, 40))
    scene = hcdjax.open_scene(before, after[:-1])
    assert (scene.read().valid.sum(), "one pixel" in scene.after.warnings[0]) == (383 * 40, True)
    np.testing.assert_allclose(scene.read().after[:-1, :, 0], after[:-1], rtol=1e-6)
    for cut in (after[:-2], after[:, :-1]):
        with pytest.raises(hcdjax.InputError, match="differ in size"):
            hcdjax.open_scene(before, cut)


def test_the_real_collections_open():
    root = DATA_DIR.parent / "collections"
    if not root.is_dir():
        pytest.skip("needs the collections beside $HCDJAX_DATA_DIR: see docs/contributing.md")
    assert sorted(bool(scene.truth) for scene in hcdjax.open_pairs(root / "levir")) == [False] + [True] * 11
    ombria = root / "ombria"
    assert (len(hcdjax.open_pairs(ombria)), len(hcdjax.open_pairs(ombria / "OmbriaS1/test"))) == (560, 30)
    across = hcdjax.open_pairs(*(f"{ombria}/Ombria{x}/*.png" for x in ("S2/*/BEFORE", "S1/*/AFTER", "S1/*/MASK")))
    numbers = {raster.files[0].stem[-4:] for raster in across[-1].rasters.values()}
    assert (len(across), len(numbers), len(across[-1].rasters)) == (280, 1, 3)
