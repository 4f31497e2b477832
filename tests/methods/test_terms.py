"""Each method's loss terms against NumPy, and the networks that each may move."""

from dataclasses import replace

import jax
import numpy as np
import optax
import pytest
from scipy.special import expit, rel_entr

import hcdjax
from hcdjax import losses
from hcdjax.training.method import Sizes
from hcdjax.training.model import Networks
from tests.helpers import KEY, TRAINED, prepared, state_of, tiny_config
from tests.ops.test_affinity import direct_affinity

DATES = ("before", "after")
ENCODERS, DECODERS = ({f"{date}_{part}" for date in DATES} for part in ("encoder", "decoder"))
BOTH, XNET = ENCODERS | DECODERS, {"to_before", "to_after"}
JUDGES = {"before_discriminator", "after_discriminator"}


def delta(out, kind, weight=1.0):
    return sum((weight * ((out[d] - out[f"{d}_{kind}"]) ** 2).sum(-1))[out["valid"]].mean() for d in DATES)


def l1(out, images, weight=1.0):
    return sum((weight * np.abs(out[d] - image).mean(-1))[out["valid"]].mean() for d, image in out[images].items())


def kernels(out):
    return sum((x**2).sum() for path, x in jax.tree.leaves_with_path(out["params"]) if path[-1].key == "kernel")


def alignment(out):
    distances, correlations, weights = [], [], []
    for i, valid in enumerate(out["valid"][:, 2:6, 2:6]):
        x, y, zx, zy = (out[name][i, 2:6, 2:6][valid] for name in (*DATES, "before_code", "after_code"))
        a, b = direct_affinity(x), direct_affinity(y)
        distances += list(np.linalg.norm(a[:, None] - b, axis=-1).ravel() / 4)
        correlations += list((zx @ zy.T + 3).ravel() / 6)
        weights += [out["valid"][i].sum() / len(x) ** 2] * len(x) ** 2
    return np.average((correlations - (1 - (distances - np.min(distances)) / np.ptp(distances))) ** 2, weights=weights)


def correlation(out):
    codes = np.concatenate([out["before_code"], out["after_code"]], axis=-1)[out["valid"]]
    joint = np.cov(codes.T, aweights=out["no_change_weight"][out["valid"]], ddof=0) + 1e-4 * np.eye(6)
    return -np.trace(np.linalg.solve(joint[:3, :3], joint[:3, 3:]) @ np.linalg.solve(joint[3:, 3:], joint[3:, :3]))


def sparsity(out):
    mean = out["code"].mean(axis=0).clip(1e-6, 1 - 1e-6)
    return (rel_entr(0.4, mean) + rel_entr(0.6, 1 - mean)).sum()


def flagged(out, values):
    return (out["no_change_weight"] * values).mean()


def translating(moves):
    return {
        "translation": (lambda o: delta(o, "translated", o["no_change_weight"]), moves),
        "cycle": (lambda o: delta(o, "cycled"), moves),
        "weight_decay": (kernels, moves),
    }


def sparse_layer(n):
    both = {f"encoder_{n}", f"decoder_{n}"}
    return {
        "reconstruction": (lambda o: ((o["inputs"] - o["rebuilt"]) ** 2).sum(1).mean(), both),
        "weight_decay": (lambda o: kernels(o) / 2, both),
        "sparsity": (sparsity, {f"encoder_{n}"}),
    }


AUTOENCODING = translating(BOTH) | {"reconstruction": (lambda o: delta(o, "reconstructed"), BOTH)}
SEGMENTING = {
    "masked_reconstruction": (lambda o: l1(o, "translated", 1 - o["mask"]), {"segmenter"}),
    "area": (lambda o: o["mask"][o["valid"]].mean(), {"segmenter"}),
}
EXPECTED = {  # By method and stage: each term's value, and the networks that it moves.
    ("xnet", "translate"): translating(XNET)
    | {
        "weight_decay": (kernels, XNET | JUDGES),
        "output_discriminators": (
            lambda o: sum(((o[f"{d}_real"] - 1) ** 2 + o[f"{d}_fake"] ** 2).mean() for d in DATES),
            JUDGES,
        ),
        "output_confusion": (lambda o: sum(((o[f"{d}_fake"] - 1) ** 2).mean() for d in DATES), XNET),
    },
    ("acenet", "translate"): AUTOENCODING
    | {
        "weight_decay": (kernels, BOTH | {"discriminator"}),
        "discriminator": (
            lambda o: ((o["before_verdict"] - 1) ** 2 + o["after_verdict"] ** 2).mean(),
            {"discriminator"},
        ),
        "confusion": (lambda o: (o["before_verdict"] ** 2 + (o["after_verdict"] - 1) ** 2).mean(), ENCODERS),
    },
    ("cae", "translate"): AUTOENCODING | {"alignment": (alignment, ENCODERS)},
    ("dccae", "translate"): AUTOENCODING | {"correlation": (correlation, ENCODERS)},
    ("sccn", "denoise"): {"reconstruction": AUTOENCODING["reconstruction"]},
    ("sccn", "couple"): {
        "coupling": (lambda o: (o["no_change_weight"] * o["distances"][..., 0])[o["valid"]].mean(), {"before_encoder"}),
        "coverage": (lambda o: -o["no_change_weight"][o["valid"]].mean(), set()),
    },
    ("can", "translate"): {
        "discriminator": (lambda o: flagged(o, -np.log(expit(o["real"]) * expit(-o["fake"]))), {"discriminator"}),
        "confusion": (lambda o: flagged(o, -np.log(expit(o["fake"]))), {"generator"}),
        "translation": (lambda o: flagged(o, np.abs(o["generated"] - o["target"]).mean(1)), {"generator"}),
        "approximation": (lambda o: flagged(o, np.abs(o["generated"] - o["approximated"]).mean(1)), {"approximator"}),
    },
    ("sparse_residual", "layer_1"): sparse_layer(1),
    ("sparse_residual", "layer_2"): sparse_layer(2),
    ("ccdf", "generate"): {
        "reconstruction": (lambda o: l1(o, "translated"), XNET),
        "cycle": (lambda o: l1(o, "cycled"), XNET),
    },
    ("ccdf", "segment"): SEGMENTING
    | {"semantic": (lambda o: np.abs(o["mask"] - o["restored_mask"])[o["valid"]].mean(), {"segmenter"})},
    ("ccdf", "refine"): SEGMENTING | {"reconstruction": (lambda o: l1(o, "translated"), {"to_after"})},
}
FIELDS = {  # The terms whose weight goes by another name in the config.
    "discriminator": "adversarial",
    "confusion": "adversarial",
    "output_discriminators": "output_adversarial",
    "output_confusion": "output_adversarial",
    "masked_reconstruction": "reconstruction",
    "masked_content": "content",
}


def find(name, stage):
    method, model, data = prepared(name)
    return next(each for each in method.stages if each.name == stage), model, data


@pytest.mark.parametrize(("name", "stage_name"), EXPECTED)
def test_terms_match_numpy(name, stage_name, rng):
    """On random outputs: a fresh network says ½ to everything, which would hide a term that is the wrong way round."""
    stage, model, data = find(name, stage_name)
    batch = jax.jit(stage.sample)(KEY, data)
    shapes = jax.eval_shape(lambda: stage.forward(Networks(model, KEY), batch))
    outputs = jax.tree.map(lambda like: rng.random(like.shape, np.float32) ** 3, shapes)
    params = {network: model.params[network] for network in stage.trains}
    params = jax.tree.map(lambda like: rng.normal(size=like.shape).astype(np.float32), params)  # No bias is zero.
    out = jax.device_get({**batch, **outputs, "params": params})

    values = jax.jit(lambda out: {key: term.loss(out) for key, term in stage.active_terms.items()})(out)
    expected = {key: reference(out) for key, (reference, _) in EXPECTED[name, stage_name].items()}
    assert jax.device_get(values) == pytest.approx(expected, rel=3e-3)


@pytest.mark.parametrize("name", TRAINED)
def test_each_term_takes_its_weight_from_the_config(name):
    weights = {field: 2.0 + number for number, field in enumerate(tiny_config(name).loss)}
    config = tiny_config(name, {f"loss.{field}": weight for field, weight in weights.items()})
    config = config.unlock()
    config.averaged = False  # Which would divide the sparse residual model's first weight.
    terms = [term for stage in hcdjax.methods.build(config, Sizes(2, 3, 100)).stages for term in stage.terms.items()]
    assert {(FIELDS.get(key, key), term.weight) for key, term in terms} == set(weights.items())


@pytest.mark.parametrize(("name", "stage_name"), EXPECTED)
@pytest.mark.slow
def test_each_term_moves_what_its_paper_says(name, stage_name):
    stage, model, data = find(name, stage_name)
    method = replace(prepared(name)[0], stages=[replace(stage, optimizer=optax.sgd(1.0))])

    @jax.jit
    def moved(weights):
        params = method.train_step(state_of(method, model), data, KEY, weights)[0].model.params
        return {key: optax.tree.norm(optax.tree.sub(params[key], model.params[key])) for key in params}

    for key, (_, networks) in EXPECTED[name, stage_name].items():
        distances = moved({other: np.float32(other == key) for other in stage.active_terms})
        assert {network for network, distance in distances.items() if distance > 0} == networks, key


def test_losses_refuse_unequal_shapes():
    with pytest.raises(ValueError, match="Shapes must be equal"):
        losses.squared_distance(np.ones((4, 3)), np.ones((4, 1)))
