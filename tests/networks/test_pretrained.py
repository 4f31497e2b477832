"""The comparisons need PyTorch, which `.ci/run` installs and the product does not."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from safetensors.numpy import load_file, save_file

import hcdjax
from hcdjax.methods.shared.weights import load_weights
from hcdjax.networks.pretrained import VGG16, ResNet18
from tests.helpers import small_pair, tiny_config

pytestmark = pytest.mark.slow
IMAGES = np.random.default_rng(0).normal(size=(2, 37, 48, 3)).astype(np.float32)
RESNET = "timm/resnet18.a1_in1k"


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture(scope="module")
def resnet_file():
    if not os.environ.get("HCDJAX_TEST_HUB"):
        pytest.skip("set HCDJAX_TEST_HUB=1 to fetch ResNet-18 from Hugging Face")
    fetch = f"import huggingface_hub as hub; print(hub.hf_hub_download('{RESNET}', 'model.safetensors'))"
    online = {**os.environ, "HF_HUB_OFFLINE": "0"}
    return subprocess.check_output([sys.executable, "-c", fetch], env=online, text=True).strip()


def assert_same_features(module, source, theirs):
    ours = jax.jit(module.apply)({"params": load_weights(module, str(source))}, IMAGES)
    theirs = theirs.detach().permute(0, 2, 3, 1).numpy()
    assert_allclose(ours, theirs, atol=1e-4 * np.abs(theirs).max())


def test_vgg16_matches_pytorch_on_random_weights(torch, tmp_path):
    torch.manual_seed(0)
    layers, inputs = [], 3
    for width in (64, 64, 0, 128, 128, 0, 256, 256, 256, 0, 512, 512, 512, 0, 512, 512, 512, 0):
        layers += [torch.nn.Conv2d(inputs, width, 3, padding=1), torch.nn.ReLU()] if width else [torch.nn.MaxPool2d(2)]
        inputs = width or inputs
    features = torch.nn.Sequential(*layers)
    for layer in (layer for layer in layers if hasattr(layer, "weight")):
        torch.nn.init.kaiming_normal_(layer.weight)
    save_file({f"features.{key}": value.numpy() for key, value in features.state_dict().items()}, tmp_path / "vgg")
    assert_same_features(VGG16(), tmp_path / "vgg", features[:30](torch.tensor(IMAGES).permute(0, 3, 1, 2)))


def test_resnet18_matches_pytorch_on_its_real_weights(torch, resnet_file):
    f, weights = (
        torch.nn.functional,
        {key: torch.tensor(value) for key, value in load_file(resnet_file).items()},
    )

    def layer(x, conv, norm, stride=1):
        kernel = weights[f"{conv}.weight"]
        statistics = (weights[f"{norm}.{name}"] for name in ("running_mean", "running_var", "weight", "bias"))
        return f.batch_norm(f.conv2d(x, kernel, stride=stride, padding=kernel.shape[-1] // 2), *statistics)

    x = f.max_pool2d(layer(torch.tensor(IMAGES).permute(0, 3, 1, 2), "conv1", "bn1", 2).relu(), 3, 2, 1)
    for block in ("layer1.0", "layer1.1", "layer2.0", "layer2.1"):
        shrinks = f"{block}.downsample.0.weight" in weights
        y = layer(layer(x, f"{block}.conv1", f"{block}.bn1", 1 + shrinks).relu(), f"{block}.conv2", f"{block}.bn2")
        x = (y + (layer(x, f"{block}.downsample.0", f"{block}.downsample.1", 2) if shrinks else x)).relu()
    assert_same_features(ResNet18(), RESNET, x)


def test_ccdf_trains_with_its_content_loss_and_leaves_that_network_alone(resnet_file):
    result = hcdjax.detect(*small_pair()[:2], tiny_config("ccdf", {"loss.content": 0.2}))
    assert result.losses["generate"]["content"].min() > 0
    assert result.losses["refine"]["masked_content"].min() > 0
    jax.tree.map(assert_allclose, result.model.model.params["content"], load_weights(ResNet18(), resnet_file))


@pytest.mark.parametrize("source", ["missing.safetensors", "nobody/nothing", "no--body/nothing.", "wrong", "text"])
def test_weights_that_cannot_be_had_are_an_error(source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_file({"conv1.weight": np.ones(3)}, "wrong")
    (tmp_path / "text").write_text("not weights")
    config = tiny_config("ccdf", {"loss.content": 1, "content.weights": source, "download": False})
    with pytest.raises(hcdjax.InputError, match=r"cannot be had|does not hold the weights"):
        hcdjax.detect(*small_pair()[:2], config)
