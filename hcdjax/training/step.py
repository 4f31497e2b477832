"""Turns a stage's loss terms into its one jitted train step. Each term moves only its own networks."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from hcdjax.runtime import devices
from hcdjax.training.method import Method, Stage, Term
from hcdjax.training.model import Model, Networks, Tree

PIXELS_IN_CACHE = 10_000  # About as many as keep a network's activations in a CPU's last cache.
Terms = Mapping[str, Term]


class TrainState(NamedTuple):
    step: Array  # Within the stage.
    model: Model
    optimizer: list[optax.OptState]  # One for each turn.


def initial_model(method: Method, data: Tree, key: Array, dtype: str = "float32") -> Model:
    """Gives parameters to every network that a stage calls."""
    empty = Model(tuple(method.networks.items()), dtype, method.pretrained())
    unoptimised = {"xla_backend_optimization_level": 0}  # It runs once, and briefly.
    return jax.jit(partial(initialised, method), compiler_options=unoptimised)(empty, data, key)


def initialised(method: Method, model: Model, data: Tree, key: Array) -> Model:
    networks = Networks(model, key)
    for stage in method.stages:
        stage.forward(networks, stage.sample(key, data))
    return networks.model


def initial_state(stage: Stage, model: Model) -> TrainState:
    @jax.jit  # Or each shape would compile by itself.
    def start(model: Model) -> TrainState:
        optimizer = [stage.optimizer.init(moved(model.params, terms)) for terms in _turns(stage)]
        # Each leaf gets a buffer of its own, which the step may then overwrite, and a firm type.
        return jax.tree.map(lambda x: jnp.array(x, x.dtype), TrainState(jnp.int32(0), model, optimizer))

    return start(model)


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


def moved(params: Tree, terms: Terms) -> Tree:
    """The parameters of the networks that any term moves."""
    return {network: params[network] for term in terms.values() for network in term.moves}


def total(terms: Terms, values: Tree) -> Array:
    return sum((term.weight * values[name] for name, term in terms.items()), jnp.float32(0))


def evaluate(stage: Stage, terms: Terms, model: Model, batch: Tree, key: Array, params: Tree) -> tuple[Tree, Tree]:
    """Each term's value, and the new batch statistics, with `params` in place of the model's own."""
    networks = Networks(replace(model, params={**model.params, **params}), key, trains=params)
    outputs = {**batch, **stage.forward(networks, batch), "params": params}
    return {name: term.loss(outputs) for name, term in terms.items()}, networks.model.batch_stats


def differentiate(stage: Stage, terms: Terms, model: Model, batch: Tree, key: Array) -> tuple[Tree, Tree, Tree]:
    """Each term's value, the gradient for the `moved` parameters, and the new batch statistics."""
    groups, at_once = _group_count(terms, model, batch), partial(_at_once, stage, terms, model, batch, key)
    if groups == 1:
        return at_once()
    return lax.platform_dependent(cpu=partial(_in_groups, groups, stage, terms, model, batch, key), default=at_once)


def _in_groups(groups: int, stage: Stage, terms: Terms, model: Model, batch: Tree, key: Array) -> tuple[Tree, ...]:
    def share(group: Tree, key: Array) -> tuple[Tree, Tree, Tree]:
        weight = group["valid"].sum() / batch["valid"].sum()
        return jax.tree.map(
            lambda x: weight.astype(x.dtype) * x, _at_once(stage, terms, model, devices.shard_batch(group), key)
        )

    grouped = jax.tree.map(lambda x: x.reshape(groups, -1, *x.shape[1:]), batch)
    shares = lax.map(lambda arguments: share(*arguments), (grouped, jax.random.split(key, groups)))
    return jax.tree.map(lambda x: x.sum(axis=0), shares)


def _group_count(terms: Terms, model: Model, batch: Tree) -> int:
    """Into how many equal groups of patches a CPU best splits the batch."""
    if model.batch_stats or not all(term.per_patch for term in terms.values()):
        return 1
    count, wanted = len(batch["valid"]), batch["valid"].size / (PIXELS_IN_CACHE * jax.device_count())
    return max(groups for groups in range(1, count + 1) if count % groups == 0 and groups <= max(wanted, 1))


def _at_once(stage: Stage, terms: Terms, model: Model, batch: Tree, key: Array) -> tuple[Tree, Tree, Tree]:
    """One forward pass, then one backward pass for each set of terms that move the same networks.

    Transposing the linearised loss leaves the other terms' cotangents symbolically zero, so they cost nothing.
    """
    params = moved(model.params, terms)
    forward = partial(evaluate, stage, terms, model, batch, key)
    values, derivative, batch_stats = jax.linearize(forward, params, has_aux=True)
    gradient = jax.tree.map(jnp.zeros_like, params)
    for moves in sorted({tuple(sorted(term.moves)) for term in terms.values()}):
        alike = {name: term for name, term in terms.items() if set(term.moves) == set(moves)}
        pullback = jax.linear_transpose(lambda tangent, alike=alike: total(alike, derivative(tangent)), params)
        (part,) = pullback(jnp.ones_like(total(alike, values)))
        for network in moves:
            gradient[network] = jax.tree.map(jnp.add, gradient[network], part[network])
    return values, gradient, batch_stats
