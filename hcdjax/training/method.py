"""What a method declares: loss terms, the stages that minimise them, and how it scores a tile."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import flax.linen as nn
import optax
from jax import Array

from hcdjax.data.scene import Pair
from hcdjax.errors import unknown
from hcdjax.ops.filters import blur_radius, local_mean
from hcdjax.training.model import Model, Tree


class Sizes(NamedTuple):
    """All that a method knows of a scene when it is built."""

    before: int  # Bands.
    after: int
    pixels: int  # Valid ones in the training data, for schedules that count epochs.


@dataclass(frozen=True)
class Term:
    """One named part of a loss.

    Attributes:
        loss: A scalar from the batch, the forward pass's outputs, and `params`, those of the trained networks.
        weight: Zero leaves the term out, with all that only it needs.
        moves: The networks that its gradient may move; by default all that the stage trains.
        turn: Within a step, turns update one after another, each with its own pass and optimiser state.
        per_patch: The loss is the mean of each patch's own, weighted by its valid pixels. If all of a turn's
            terms say so, a CPU takes large patches one at a time, which is faster and needs less memory.
    """

    loss: Callable[[Tree], Array]
    weight: float = 1.0
    moves: tuple[str, ...] = ()
    turn: int = 0
    per_patch: bool = False


@dataclass(frozen=True)
class Stage:
    """A stretch of training with one compiled step.

    Attributes:
        trains: The networks that learn here. The others are frozen.
        sample: Draws a batch on the device, from a key and the training data.
        forward: The named outputs that the terms read, from the networks and a batch.
        refresh: New entries for the training data, such as a better `no_change_weight`.
        refresh_at: The steps before which `refresh` is called.
    """

    name: str
    steps: int
    trains: tuple[str, ...]
    sample: Callable[[Array, Tree], Tree]
    forward: Callable[[Any, Tree], Tree]
    terms: Mapping[str, Term]
    optimizer: optax.GradientTransformation
    refresh: Callable[[Model, Tree], Tree] | None = None
    refresh_at: Collection[int] = ()

    def __post_init__(self) -> None:
        for name in {name for term in self.terms.values() for name in term.moves} - set(self.trains):
            raise unknown("network", name, self.trains)

    @property
    def active_terms(self) -> dict[str, Term]:
        """The terms that count, each with its `moves` spelt out."""
        terms = self.terms.items()
        return {name: replace(term, moves=term.moves or self.trains) for name, term in terms if term.weight}


@dataclass(frozen=True)
class Method:
    """A change detector. A first one needs three fields: `Method(measure, networks=…, stages=…)`.

    Attributes:
        measure: A tile's maps: `distances` [H, W, K], which are stretched and averaged, or else a finished
            `score` [H, W] in [0, 1]. Other entries, [H, W, C], are shown in the report.
            A method that tells kinds of change apart adds `kind` [H, W]: at every pixel the likeliest, as a
            float from 0 to 5, plus 6 where the pixel is offered as doubtful even if its score is under the
            threshold. Without it, the flagged ground is clustered.
        networks: Flax modules by name.
        stages: How they are trained.

    If `measure` looks beyond one pixel:
        halo: How far it looks, in pixels.
        align: It gives the same values only under shifts by multiples of this, as with pooling.

    The rest is seldom needed. The training data is a dict of `before`, `after`, `valid`, `pixels` (the flat
    indices of the valid ones), `no_change` if the user gave that mask, and what these and `Stage.refresh` add:
        uses_prior: Adds `prior`, the affinity prior.
        prepare: More training data, from a key and the data so far.
        pretrained: Loads parameters by network, for those that do not start at random.
        calibrate: After training, the `constants` of the model. A method without stages is fitted here.
        light: For each scene that is mapped, the slope [C, 2] that `measure` sees the after image without. The
            data then has `places` [H, W, 2], each pixel's row and column from −1 to 1 across the scene.
        doubts: Sentences on why this fit should not be trusted, if any.
        search: Values to try, by config field. The fit with the least `constants["validation_error"]` is kept.
    """

    measure: Callable[[Model, Pair], Tree]
    halo: int = 0
    align: int = 1
    networks: Mapping[str, nn.Module] = field(default_factory=dict)
    stages: Sequence[Stage] = ()
    uses_prior: bool = False
    pretrained: Callable[[], Tree] = dict
    prepare: Callable[[Array, Tree], Tree] = lambda key, data: {}
    calibrate: Callable[[Model, Tree], Tree] = lambda model, data: {}
    doubts: Callable[[Model], list[str]] = lambda model: []
    search: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    light: Callable[[Model, Tree], Any] | None = None

    def smoothed(self, sigma: float) -> "Method":
        """A copy whose distances are blurred, since the range of noisy ones says little about change."""

        def measure(model: Model, pair: Pair) -> Tree:
            maps = self.measure(model, pair)
            return maps | {name: local_mean(maps[name], pair.valid, sigma) for name in maps.keys() & {"distances"}}

        reach = math.ceil(blur_radius(sigma) / self.align) * self.align
        return replace(self, measure=measure, halo=self.halo + reach) if sigma else self

    def with_terms(self, stage: str | None = None, /, **terms: Term | None) -> "Method":
        """A copy in which the named stage, by default the last, gains these terms. `None` drops one."""
        stages = {each.name: each for each in self.stages}
        name = stage or next(reversed(stages), "")
        if name not in stages:
            raise unknown("stage", name, stages)
        for dropped in {key for key, term in terms.items() if term is None} - set(stages[name].terms):
            raise unknown("loss term", dropped, stages[name].terms)
        merged = {key: term for key, term in {**stages[name].terms, **terms}.items() if term is not None}
        return replace(self, stages=tuple({**stages, name: replace(stages[name], terms=merged)}.values()))
