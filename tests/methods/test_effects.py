"""Each of the papers' ideas acts on what it is meant to: with its weight at zero, that figure is clearly worse."""

import pytest

import hcdjax
from benchmarks.effects import effects
from tests.helpers import tiny_config
from tests.methods.test_learning import SETTINGS, fields

pytestmark = pytest.mark.slow
UNTIED = {"loss.translation": 0.0, "loss.cycle": 0.0, "train.updates": ()}  # These relate the codes too.


def measured(name, settings):
    scene = fields()
    model = hcdjax.run(scene, tiny_config(name, SETTINGS[name] | settings)).model
    return effects(model, scene)


@pytest.mark.parametrize(
    ("name", "settings", "without", "figure", "ratio"),
    [
        ("xnet", {}, {"train.first_weight": "random"}, "changed_error", 1 / 1.08),
        ("xnet", {}, {"loss.cycle": 0.0}, "cycle_error", 1.2),
        ("cae", UNTIED, {"loss.alignment": 0.0}, "code_distance", 1.3),
        ("dccae", UNTIED | {"loss.correlation": 1.0}, {"loss.correlation": 0.0}, "correlation", 1 / 1.2),
    ],
    ids=["prior", "cycle", "alignment", "correlation"],
)
@pytest.mark.thorough
def test_a_term_acts(name, settings, without, figure, ratio):
    with_it, without_it = (measured(name, settings | each)[figure] for each in ({}, without))
    assert without_it / with_it > ratio if ratio > 1 else without_it / with_it < ratio
