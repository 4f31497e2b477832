"""What each network is given, and what is made of its answers, with plain functions in the networks' place."""

from dataclasses import replace

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import hcdjax
from hcdjax.methods import cae, can, ccdf, irmad, sccn, sparse_residual
from hcdjax.methods.shared.translation import AUTOENCODERS
from hcdjax.pair import Pair
from hcdjax.training.method import Sizes
from tests.helpers import pixelwise, tiny_config

KEY = jax.random.key(0)
SYMBOLS = {
    "to_after": "F", "to_before": "G", "before_encoder": "Ex", "after_encoder": "Ey", "before_decoder": "Dx",
    "after_decoder": "Dy", "discriminator": "J", "before_discriminator": "Jx", "after_discriminator": "Jy",
    "encoder_1": "E1", "encoder_2": "E2", "decoder_2": "D2",
}  # fmt: skip
AUTOENCODED = {
    "before_code": "Ex(x)", "before_reconstructed": "Dx(Ex(x))", "before_translated": "Dx(Ey(y))",
    "after_code": "Ey(y)", "after_reconstructed": "Dy(Ey(y))", "after_translated": "Dy(Ex(x))",
    "before_cycled": "Dx(Ey(Dy(Ex(x))))", "after_cycled": "Dy(Ex(Dx(Ey(y))))",
}  # fmt: skip
FORWARD = {  # By method and stage.
    ("xnet", 0): {
        "before_translated": "G(y)", "before_cycled": "G(F(x))", "before_real": "Jx(x)", "before_fake": "Jx(G(y))",
        "after_translated": "F(x)", "after_cycled": "F(G(y))", "after_real": "Jy(y)", "after_fake": "Jy(F(x))",
    },
    ("acenet", 0): AUTOENCODED | {"before_verdict": "J(Ex(x))", "after_verdict": "J(Ey(y))"},
    ("cae", 0): AUTOENCODED,
    ("dccae", 0): AUTOENCODED,
    ("sccn", 0): {"before_reconstructed": "Dx(Ex(x+n))", "after_reconstructed": "Dy(Ey(y+n))"},
    ("sparse_residual", 1): {"inputs": "E1(p)", "code": "E2(E1(p))", "rebuilt": "D2(E2(E1(p)))"},
    ("ccdf", 0): {
        "translated": {"before": "G(y)", "after": "F(x)"},
        "cycled": {"before": "G(F(x))", "after": "F(G(y))"},
    },
}  # fmt: skip


def build(name, settings=()):
    return hcdjax.methods.build(tiny_config(name, settings), Sizes(3, 2, 150))


@pytest.fixture
def pair(rng):
    return Pair(*(rng.normal(size=(10, 15, bands)).astype(np.float32) for bands in (3, 2)), np.ones((10, 15), bool))


@pytest.mark.parametrize(("name", "stage"), FORWARD)
def test_networks_are_wired_as_in_the_papers(name, stage):
    networks = {key: f"{symbol}({{}})".format for key, symbol in SYMBOLS.items()}
    batch = {"before": "x", "after": "y", "before_noisy": "x+n", "after_noisy": "y+n", "patterns": "p", "valid": None}
    method = build(name, {"loss.output_adversarial": 1} if name == "xnet" else {})
    assert method.stages[stage].forward(networks, batch) == FORWARD[name, stage]


def test_autoencoders_score_in_the_space_that_they_name(pair):
    x, y, _ = pair
    model = pixelwise(
        before_encoder=lambda x: x[..., :2],
        after_encoder=lambda y: 2 * y,
        before_decoder=lambda z: z[..., [0, 1, 1]],
        after_decoder=lambda z: -z,
    )
    errors = np.dstack([np.linalg.norm(gap, axis=-1) for gap in (x - 2 * y[..., [0, 1, 1]], y + x[..., :2])])
    codes = np.linalg.norm(x[..., :2] - 2 * y, axis=-1, keepdims=True)
    for measure, expected in (
        (build("dccae").measure, errors),
        (cae.measure, errors @ [[1 / 3], [1 / 2]]),
        (build("dccae", {"space": "code"}).measure, codes),
        (sccn.measure, codes),
    ):
        assert_allclose(jax.jit(measure)(model, pair)["distances"], expected, atol=1e-5)


def test_dccae_projects_codes_by_the_cca_of_the_unchanged_pixels(pair, rng):
    changed = rng.random((10, 15)) < 0.2
    pair = pair._replace(after=pair.before[..., :2] @ [[1.0, 2], [-3, 1]] + 5 + 4 * changed[..., None])
    model = pixelwise(before_encoder=lambda x: x[..., :2], **dict.fromkeys(AUTOENCODERS[1:], lambda z: z))
    method = build("dccae", {"space": "projected"})
    constants = method.calibrate(model, pair._asdict() | {"no_change_weight": 1.0 - changed})
    distances = jax.jit(method.measure)(replace(model, constants=constants), pair)["distances"][..., 0]
    shift = np.linalg.solve([[1, -3], [2, 1]], [4, 4])  # The change, as the first code would show it.
    mahalanobis = np.sqrt(shift @ np.linalg.solve(np.cov(pair.before[~changed][:, :2].T, ddof=0), shift))
    assert_allclose(distances, mahalanobis * changed, atol=0.01)


def test_can_judges_the_target_and_its_translation_beside_the_source():
    networks = {
        "generator": lambda x: 10 * x,
        "approximator": lambda y: -y,
        "discriminator": lambda both: both[:, :1] + 100 * both[:, 1:],
    }
    out = can.forward(networks, {"source": np.array([[2]]), "target": np.array([[3]])})
    assert jax.tree.map(lambda x: x.item(), out) == {"generated": 20, "approximated": -3, "real": 302, "fake": 2002}


@pytest.mark.parametrize(("setting", "source", "target"), [("auto", "before", "after"), ("after", "after", "before")])
def test_can_learns_from_mostly_valid_blocks_and_from_the_image_with_more_bands(setting, source, target, pair):
    pair.valid[:3, :5] = pair.valid[:2, 5:10] = False
    prepared = build("can", {"source": setting}).prepare(KEY, pair._asdict())
    corners = (0, 5), (0, 10), (5, 0), (5, 5), (5, 10)
    for role, image in (("source", getattr(pair, source)), ("target", getattr(pair, target))):
        assert_array_equal(prepared[role], [image[top : top + 5, left : left + 5].ravel() for top, left in corners])


def test_ccdf_compares_content_outside_its_mask_and_turns_a_second_mask_back(rng):
    (x, y), valid, ramp = rng.random((2, 4, 5, 5, 4)), rng.random((4, 5, 5)) > 0.2, rng.random((5, 5))
    networks = {
        "to_after": lambda x: 2 * x,
        "content": lambda images: images,
        "segmenter": lambda x, y: x[..., 0] * y[..., 1] * ramp[None],  # It cares where a pixel lies.
    }
    batch = {"before": x, "after": y, "valid": valid, "augmentation": ccdf.AUGMENTATIONS}
    out = jax.jit(lambda batch: ccdf.segment(networks, batch, semantic=True))(batch)
    plain, errors = x[..., 0] * y[..., 1], ((2 * x - y)[..., [0, 1, 2, 3, 0, 1]] ** 2).mean(axis=-1) * valid
    assert_allclose(out["mask"], plain * ramp, rtol=1e-5)
    assert_allclose(out["restored_mask"], plain * [ramp, ramp[::-1], ramp[:, ::-1], ramp.T], rtol=1e-5)
    assert_allclose(out["content"], errors.mean(), rtol=1e-5)
    assert_allclose(out["masked_content"], (errors * (1 - plain * ramp) ** 2).mean(), rtol=1e-5)


@pytest.mark.parametrize("source", ["prior", "mask"])
def test_sparse_residual_learns_from_all_the_trusted_pixels_and_no_others(source):
    place = np.arange(20).reshape(4, 5)
    image = np.float32(place[..., None] / 10 - 1)
    data = {"before": image, "after": image, "valid": place > 3, "prior": place / 20, "no_change": place < 12}
    prepared = build("sparse_residual", {"window": 1, "no_change.source": source}).prepare(KEY, data)
    assert set(np.rint(20 * prepared["patterns"]).ravel()) == set(range(4, 12))


def test_sparse_residual_decodes_in_the_reverse_order():
    layers = {"encoder_1": lambda p: p + 1, "encoder_2": lambda p: 2 * p}
    layers |= {"decoder_2": lambda p: p + 3, "decoder_1": lambda p: 5 * p}
    assert sparse_residual.residual(layers, np.array([1.0]), depth=2) == 5 * (2 * (1 + 1) + 3) - 1


def test_irmad_matches_its_equations(rng):
    x = rng.normal(size=(300, 3))
    y = x @ rng.normal(size=(3, 2)) + rng.normal(size=(300, 2)) + 4 * (rng.random((300, 1)) < 0.1)
    weights = np.ones(300)
    for _ in range(3):
        joint = np.cov(np.hstack([x, y]).T, aweights=weights, ddof=0)
        regression = np.linalg.solve(joint[:3, :3], joint[:3, 3:])
        squares, b = scipy.linalg.eigh(joint[3:, :3] @ regression, joint[3:, 3:])
        mad = x @ regression @ b / np.sqrt(squares) - y @ b
        expected = ((mad - np.average(mad, 0, weights)) ** 2 / (2 - 2 * np.sqrt(squares))).sum(axis=1)
        weights = scipy.stats.chi2.sf(expected, 2)
    assert_allclose(irmad.chi_square(irmad.reweighted_cca(x, y, 2, 1e-6), x, y), expected, rtol=1e-2, atol=1e-3)
