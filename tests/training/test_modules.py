"""Any Linen or NNX module as a network."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from numpy.testing import assert_allclose, assert_array_equal

import hcdjax
from tests.helpers import KEY, small_pair, tiny_config

pytestmark = pytest.mark.filterwarnings("ignore:Using .Module.sow")
X = jnp.ones((2, 4, 4, 3))


class Average(nn.Module):
    """Counts its calls and follows its input's mean, in a collection of its own, with no `train` argument."""

    @nn.compact
    def __call__(self, x):
        mean = self.variable("ema", "mean", jnp.zeros, (), jnp.float32)
        calls = self.variable("ema", "calls", jnp.zeros, (), jnp.int32)
        if not self.is_initializing():
            mean.value, calls.value = 0.5 * mean.value + 0.5 * x.mean(), calls.value + 1
        return nn.Dense(3)(x)


class Variational(nn.Module):
    @nn.compact
    def __call__(self, x, train):
        mean = nn.Dense(3)(x)
        self.sow("losses", "kl", (mean**2).mean())
        noises = [jax.random.normal(self.make_rng(stream), mean.shape) for stream in ("latent", "other")]
        return mean + noises[0] - noises[1] if train else mean


class Deterministic(nn.Module):
    @nn.compact
    def __call__(self, x, deterministic=True):
        return nn.Dropout(0.5)(nn.Dense(3)(x), deterministic)


class Count(nnx.Variable):
    pass


class Encoder(nnx.Module):
    def __init__(self, bands=3, noisy=True):
        rngs = nnx.Rngs(0, latent=1)
        self.layers = nnx.List([nnx.Conv(bands, 3, (3, 3), rngs=rngs), nnx.Linear(3, 3, rngs=rngs)])
        self.norm, self.dropout = nnx.BatchNorm(3, momentum=0.5, rngs=rngs), nnx.Dropout(0.5 * noisy, rngs=rngs)
        self.calls = Count(jnp.int32(0))

    def __call__(self, x):
        self.calls[...] += 1
        x = self.layers[1](self.norm(self.layers[0](x)))
        self.sow(nnx.Intermediate, "kl", (x**2).mean())
        return self.dropout(x)


class OwnStream(nnx.Module):
    def __init__(self):
        self.rngs = nnx.Rngs(0, latent=1)
        self.linear = nnx.Linear(3, 3, rngs=self.rngs)

    def __call__(self, x, train=False):
        return self.linear(x) + (jax.random.normal(self.rngs.latent(), x.shape) if train else 0)


class GivenStreams(nnx.Module):
    def __init__(self):
        self.linear, self.dropout = nnx.Linear(3, 3, rngs=nnx.Rngs(0)), nnx.Dropout(0.5)

    def __call__(self, x, rngs):
        return self.dropout(self.linear(x), rngs=rngs)


def trained(module, term=lambda out: (out["y"] ** 2).mean(), rate=0.0, steps=3):
    """The last state, and the term at each step, of one network that is called on `X`."""

    def forward(networks, batch):
        return {"y": networks["net"](X)}

    stage = hcdjax.Stage("fit", 3, ("net",), lambda *_: {}, forward, {"term": hcdjax.Term(term)}, optax.sgd(rate))
    method = hcdjax.Method(lambda *_: {}, networks={"net": module}, stages=[stage])
    state, losses = jax.lax.scan(lambda state, _: method.train_step(state, {}, KEY), method.init(KEY, {}), length=steps)
    return state, np.asarray(losses["term"])


@pytest.mark.parametrize(
    "make",
    [Variational, Deterministic, lambda: nn.Sequential([Deterministic(), jnp.tanh]), Encoder, OwnStream, GivenStreams],
)
def test_noise_is_new_in_each_step_and_off_in_inference(make):
    state, losses = trained(make())
    assert len(set(losses)) == 3
    assert_array_equal(*(state.model.apply("net", [X], jax.random.key(seed))[0] for seed in (0, 1)))


@pytest.mark.parametrize(
    "make",
    [
        lambda: nn.Dense(3, kernel_init=nn.with_partitioning(nn.initializers.ones, (None, "model"))),
        lambda: nn.Sequential([nn.Dense(3), jnp.tanh]),
        lambda: nnx.Sequential(nnx.Linear(3, 3, rngs=nnx.Rngs(0)), jnp.tanh),
    ],
)
def test_a_module_without_a_train_argument_learns(make):
    _, losses = trained(make(), rate=0.1)
    assert losses[2] < losses[1] < losses[0]


@pytest.mark.parametrize("kept_pixels", [10**6, 0], ids=["kept", "recomputed"])
def test_a_collection_of_its_own_is_carried_from_step_to_step(kept_pixels, monkeypatch):
    monkeypatch.setattr("hcdjax.training.model.KEPT_PIXELS", kept_pixels)
    state, _ = trained(Average())
    assert jax.device_get(state.model.variables) == {"net": {"ema": {"mean": 0.875, "calls": 3}}}
    assert state.model["net"](X).shape == X.shape


def test_an_nnx_module_trains_as_it_would_by_itself_and_is_left_as_it_was():
    def loss(module):
        return ((module(X) - jnp.arange(96.0).reshape(X.shape) / 96) ** 2).mean()

    given, alone = Encoder(noisy=False), Encoder(noisy=False)
    state, _ = trained(given, lambda out: loss(lambda _: out["y"]), rate=0.1, steps=2)
    assert_array_equal(given.layers[1].kernel[...], alone.layers[1].kernel[...])
    for _ in range(2):
        gradient = nnx.grad(loss)(alone)
        nnx.update(alone, jax.tree.map(lambda x, slope: x - 0.1 * slope, nnx.state(alone, nnx.Param), gradient))
    assert (given.calls[...], state.model.variables["net"]["nnx"]["calls"]) == (0, 2)
    alone.eval()
    assert_allclose(state.model["net"](X), alone(X), atol=1e-5)


@pytest.mark.parametrize("make", [Variational, Encoder])
def test_a_term_reads_and_moves_what_is_sown(make):
    state, losses = trained(make(), lambda out: sum(out["sown"]["net"]["kl"]), rate=0.1)
    assert losses[2] < losses[0]
    assert "kl" not in str(state.model.variables)


class Late(nn.Module):
    @nn.compact
    def __call__(self, x, train):
        return x * self.variable("ema", "mean", jnp.ones, ()).value if train else x


class Paired(nn.Module):
    @nn.compact
    def __call__(self, x):
        return x * self.variable("ema", "both", lambda: (jnp.ones(()), jnp.ones(()))).value[0]


@pytest.mark.parametrize(("module", "message"), [(Late(), "only in training"), (Paired(), "keeps a tuple in ema/both")])
def test_a_variable_that_would_be_lost_is_refused(module, message):
    with pytest.raises(hcdjax.InputError, match=message):
        trained(module)


def swapped(config, sizes):
    method = hcdjax.methods.cae.build(config, sizes)
    return method.with_networks(before_encoder=Encoder(sizes.before), after_encoder=Average())


@pytest.mark.slow
def test_swapped_networks_resume_and_are_stored_whole(tmp_path, monkeypatch):
    def stop(progress):
        raise KeyboardInterrupt

    config = tiny_config("cae", {"checkpoint_seconds": 0, "train.updates": (0.25,)})
    config.method, scene = swapped, hcdjax.open_scene(*small_pair())
    unbroken = hcdjax.run(scene, config)
    with pytest.raises(KeyboardInterrupt):
        hcdjax.run(scene, config, tmp_path, callbacks=[stop], every=2)
    assert (tmp_path / "checkpoints/1").exists()
    assert_array_equal(hcdjax.run(scene, config, tmp_path).score, unbroken.score)
    model = hcdjax.load_model(tmp_path, config)
    assert model.model.variables["after_encoder"]["ema"]["calls"] == 2 * 4
    assert_array_equal(hcdjax.run(scene, model).score, unbroken.score)
