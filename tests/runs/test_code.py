"""An edited method is another run. A new comment, a new process or a new JAX is not."""

import json
import subprocess
import sys
import types
from dataclasses import replace
from pathlib import Path

import pytest

import hcdjax
from hcdjax.runs.code import Code
from hcdjax.training.method import Sizes
from tests.helpers import pair_flags

SOURCE = """
import flax.linen as nn, jax, jax.numpy as jnp, numpy as np, optax
from dataclasses import replace
from flax import nnx
import hcdjax

POWER, TABLE, OPTIONS = 2, np.float32([1, 2]), {"gain": 1.5}

def helper(code):
    return jnp.abs(code) ** POWER

@jax.jit
def small(code):
    size = helper(code).mean()  # A comment.
    return size * TABLE[0] * OPTIONS["gain"]

class Encoder(nn.Module):
    width: int
    @nn.compact
    def __call__(self, x):
        return jnp.tanh(nn.Dense(3)(nn.Dense(self.width)(x)))

class Other(nnx.Module):
    def __init__(self, bands):
        self.layer = nnx.Linear(bands, 3, rngs=nnx.Rngs(7))
    def __call__(self, x):
        return jnp.sin(self.layer(x))

def build(config, sizes, shift=0.25):
    term = hcdjax.Term(lambda out: small(out["before_code"] + shift), optax.linear_schedule(0, 1, 10))
    method = hcdjax.methods.cae.build(config, sizes).with_terms(small=term)
    method = method.with_networks(before_encoder=Encoder(5), after_encoder=Other(sizes.after))
    stage = replace(method.stages[0], optimizer=optax.sgd(0.01))
    return replace(method, stages=[stage], prepare=lambda key, data: {"no_change_weight": np.ones(data["valid"].shape)})

def get_config():
    config = hcdjax.load_config("cae", {"train.steps": 2, "network.width": 2, "train.updates": (), "crf.iterations": 0})
    config.method = build
    return config
"""
TERM = "the term translate.small"


def code_of(source, tmp_path, **settings):
    (tmp_path / "mine.py").write_text(source)
    config = hcdjax.load_config(tmp_path / "mine.py", settings)
    return Code.of(hcdjax.methods.build(config, Sizes(4, 2, 100)), config)


@pytest.mark.parametrize(
    ("old", "new", "part", "is_own"),
    [
        ("size * TABLE", "size + TABLE", TERM, True),
        ("jnp.abs", "jnp.cos", TERM, True),
        ("= 2, np", "= 3, np", TERM, True),
        ("[1, 2]", "[4, 2]", TERM, True),
        ("1.5", "2.5", TERM, True),
        ("shift=0.25", "shift=0.5", TERM, True),
        ('out["before_code"]', 'out["after_code"]', TERM, True),
        ("(0, 1, 10)", "(0, 1, 20)", TERM, False),
        ("jnp.tanh", "jnp.sin", "the network before_encoder", True),
        ("Encoder(5)", "Encoder(6)", "the network before_encoder", True),
        ("jnp.sin(self", "jnp.cos(self", "the network after_encoder", True),
        ("Rngs(7)", "Rngs(8)", "the network after_encoder", True),
        ("sgd(0.01)", "sgd(0.02)", "the stage translate", False),
        ("np.ones(", "np.zeros(", "the training data", True),
    ],
)
def test_an_edit_is_found_and_the_users_own_also_across_an_upgrade(old, new, part, is_own, tmp_path):
    before, after = (code_of(source, tmp_path) for source in (SOURCE, SOURCE.replace(old, new)))
    assert part in before.edits(after)
    assert before.edits(after) == [part]
    assert (part in replace(before, libraries="older").edits(after)) == is_own


HELD = """
import argparse, dataclasses, functools, types, jax, optax, hcdjax
{}
def get_config():
    config = hcdjax.load_config("cae").unlock()
    config.method = lambda config, sizes: hcdjax.methods.cae.build(config, sizes).with_terms(own=hcdjax.Term(term))
    config.extra = globals().get("extra", 0)
    return config
"""


@pytest.mark.parametrize(
    "source",
    [
        "extra = lambda x: 111 * x\nterm = abs",
        "extra = optax.linear_schedule(0, 1, 111)\nterm = abs",
        "flags = argparse.Namespace(gain=111, folder=222)\nterm = lambda out: flags.gain",
        "flags = types.MappingProxyType(dict(gain=111))\nterm = lambda out: flags['gain']",
        "def term(out):\n    from own_helper import gain\n    return gain()",
        "import own_helper\nterm = lambda out: getattr(own_helper, 'gain')()",
        "term = jax.custom_vjp(lambda x: x)\nterm.defvjp(lambda x: (x, None), lambda _, g: (111 * g,))",
        "class T:\n    __slots__ = ['gain']\nterm = T()\nterm.gain = 111",
        "class T:\n    gain = functools.cached_property(lambda self: 111)\nterm = T()",
        "@dataclasses.dataclass\nclass T:\n    pass\nterm = T()\nterm.gain = 111",
    ],
)
def test_an_edit_is_found_wherever_the_value_is_held(source, tmp_path, monkeypatch):
    def code(old, new):
        helper = types.ModuleType("own_helper")
        exec("def gain(): return 111".replace(old, new), vars(helper))
        monkeypatch.setitem(sys.modules, "own_helper", helper)
        return code_of(HELD.format(source).replace(old, new), tmp_path)

    assert (len(code("", "").edits(code("111", "999"))), code("", "").edits(code("222", "999"))) == (1, [])


def test_comments_layout_local_names_and_incidental_settings_are_no_edit(tmp_path):
    edited = "\n\n" + SOURCE.replace("A comment", "Another").replace("size ", "extent ").replace("* TABLE", "*  TABLE")
    assert code_of(SOURCE, tmp_path) == code_of(edited, tmp_path, checkpoint_seconds=1, download=False)


@pytest.mark.slow
def test_another_process_gives_the_same_digests(tmp_path):
    program = "import sys, pathlib; from tests.runs.test_code import *; print(all_codes(pathlib.Path(sys.argv[1])))"
    found = subprocess.check_output([sys.executable, "-c", program, tmp_path], text=True, cwd=Path(__file__).parents[2])
    assert found.strip() == str(all_codes(tmp_path))


def all_codes(folder):
    configs = [hcdjax.load_config(name) for name in hcdjax.methods.NAMES]
    shipped = [Code.of(hcdjax.methods.build(config, Sizes(4, 2, 10**5)), config) for config in configs]
    return [code_of(SOURCE, folder), *shipped]


@pytest.mark.slow
def test_a_folder_refuses_an_edited_term_but_not_an_upgrade(cli, tmp_path):
    def run(source):
        (tmp_path / "mine.py").write_text(source)
        return cli(*pair_flags(tmp_path), f"--config={tmp_path / 'mine.py'}", f"--workdir={tmp_path / 'run'}")

    def upgrade():
        record = json.loads((tmp_path / "run/run.json").read_text())
        record["versions"]["jax"], record["code"]["libraries"] = "0.9.0", "older"
        record["code"]["whole"] = dict.fromkeys(record["code"]["whole"], "traced otherwise")
        (tmp_path / "run/run.json").write_text(json.dumps(record))

    assert run(SOURCE)[0] == 0
    for change in (lambda: None, upgrade):
        change()
        status, log = run(SOURCE.replace("jnp.abs", "jnp.cos"))
        assert (status, f"the code of {TERM}" in log, "--overwrite" in log) == (2, True, True), log
        status, log = run(SOURCE)
        assert (status, "Resuming from step 2" in log) == (0, True), log
