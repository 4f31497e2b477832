"""Turns a stage's loss terms into its one jitted train step."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from hcdjax.runtime import devices
from hcdjax.training.gradients import differentiate, evaluate, moved, total
from hcdjax.training.method import Method, Stage, Term
from hcdjax.training.model import Model, Networks, Tree


class TrainState(NamedTuple):
    step: Array  # Within the stage.
    model: Model
    optimizer: list[optax.OptState]  # One for each turn.


def initial_model(method: Method, data: Tree, key: Array, dtype: str = "float32") -> Model:
    """Gives parameters to every network that a stage calls."""

    @jax.jit
    def initialise(model: Model, data: Tree, key: Array) -> Model:
        networks = Networks(model, key)
        for stage in method.stages:
            stage.forward(networks, stage.sample(key, data))
        return networks.model

    return initialise(Model(tuple(method.networks.items()), dtype, method.pretrained()), data, key)


def initial_state(stage: Stage, model: Model) -> TrainState:
    optimizer = [stage.optimizer.init(moved(model.params, terms)) for terms in _turns(stage)]
    # Each leaf gets a buffer of its own, which the step may then overwrite, and a firm type.
    return jax.tree.map(lambda x: jnp.array(x, x.dtype), TrainState(jnp.int32(0), model, optimizer))


def make_train_step(stage: Stage) -> Callable[[TrainState, Tree, Array], tuple[TrainState, Tree]]:
    """`train_step(state, data, key)` gives the next state and each term's unweighted value.

    All randomness is `fold_in(key, step)`, so a resumed run needs no generator state.
    """
    optimizer = optax.with_extra_args_support(stage.optimizer)

    @partial(jax.jit, donate_argnums=0)
    def train_step(state: TrainState, data: Tree, key: Array) -> tuple[TrainState, Tree]:
        batch_key, dropout_key = jax.random.split(jax.random.fold_in(key, state.step))
        batch = devices.shard_batch(stage.sample(batch_key, data))
        model, optimizer_states, logged = state.model, [], {}
        for terms, optimizer_state in zip(_turns(stage), state.optimizer, strict=True):
            values, gradient, batch_stats = differentiate(stage, terms, model, batch, dropout_key)
            params, values_at = moved(model.params, terms), partial(evaluate, stage, terms, model, batch, dropout_key)
            updates, optimizer_state = optimizer.update(
                gradient,
                optimizer_state,
                params,
                value=total(terms, values),  # Line searches and conjugate gradients probe the loss.
                grad=gradient,
                value_fn=lambda probe, terms=terms, values_at=values_at: total(terms, values_at(probe)[0]),
            )
            params = {**model.params, **optax.apply_updates(params, updates)}
            model = replace(model, params=params, batch_stats=batch_stats)
            optimizer_states.append(optimizer_state)
            logged.update(values)
        return devices.keep_replicated((TrainState(state.step + 1, model, optimizer_states), logged))

    return train_step


def _turns(stage: Stage) -> list[dict[str, Term]]:
    terms = stage.active_terms
    turns = sorted({term.turn for term in terms.values()})
    return [{name: term for name, term in terms.items() if term.turn == turn} for turn in turns]
