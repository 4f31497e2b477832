"""A supervised baseline: a small network learns from the labels of some pairs, and maps others.

hcdjax --config=examples/supervised.py --train=tiles/train --pairs=tiles/test
"""

import flax.linen as nn
import jax.numpy as jnp
import optax

import hcdjax

DILATIONS = 1, 2, 4, 8


class Classifier(nn.Module):
    @nn.compact
    def __call__(self, before, after):
        features = jnp.concatenate([before, after], axis=-1)
        for dilation in DILATIONS:
            features = nn.relu(nn.Conv(16, (3, 3), kernel_dilation=dilation)(features))
        return nn.Dense(1)(features)[..., 0]


def forward(networks, batch):
    return {"logits": networks["classifier"](batch["before"], batch["after"])}


def cross_entropy(out):
    errors = optax.sigmoid_binary_cross_entropy(out["logits"], out["truth"])
    return hcdjax.losses.masked_mean(errors, out["labelled"])


def measure(model, pair):
    return {"score": nn.sigmoid(model["classifier"](pair.before, pair.after))}


def classifier(config, sizes):
    stage = hcdjax.Stage(
        name="classify",
        steps=config.steps,
        trains=("classifier",),
        sample=hcdjax.sample_patches(8, 48, ("before", "after", "valid", "truth", "labelled")),
        forward=forward,
        terms={"cross_entropy": hcdjax.Term(cross_entropy)},
        optimizer=optax.adam(optax.cosine_decay_schedule(3e-3, config.steps)),
    )
    return hcdjax.Method(measure, halo=sum(DILATIONS), networks={"classifier": Classifier()}, stages=[stage])


def get_config():
    config = hcdjax.base_config(classifier)
    config.update(use_labels=True, steps=1000, threshold=0.5)
    config.crf.iterations = 0
    return config
