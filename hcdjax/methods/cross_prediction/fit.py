"""Fits the model to a sample by EM: the prediction, the illumination gradient and all kinds together.

Every function is pure and of fixed shape, for `jit` and `vmap`. docs/default-method.md gives each step's reason.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hcdjax.methods.cross_prediction.model import (
    KINDS,
    LEAST_ROUGHNESS,
    NEVER,
    Gaussian,
    Kinds,
    Unchanged,
    Units,
    in_deviations,
    product,
    squared_norm,
    variance_factor,
    with_reverse,
)

RIDGE, STIFF_RIDGE, ILLUMINATION_RIDGE = 0.004, 0.7, 0.02
LEAK = 0.03  # The weight that changed ground keeps in f, so that a cover which is always like that is still learnt.
MARGIN = 0.3  # The log-likelihood ratio from which ground counts as a kind's.
DARK_TAIL, OTHER_TAILS = 0.2, 1.5  # Where the starts begin, in deviations. A flood or a burn may cover half the scene.
ALIKE = 0.7  # The cosine from which two kinds depart from the prediction in the same way, and become one.
LEAST_SHARE = 1e-3  # Of the sample, that a kind must hold.
CUT, OFFER = 1.6, 0.55  # The evidence that is changed under a clear kind, and the share of a cut that is offered.
# A kind's clarity is a weighted sum of these signs, which `_weigh` measures.
CLARITY = {
    "one": -0.65,
    "intensity": 1,
    "extent": 0.25,
    "oddness": 0.7,
    "mutual": 0.5,
    "richness": -0.6,
    "darkness": 0.45,
}
LEAST_CLARITY = -1.5  # A kind below this is none.


class PixelSample(NamedTuple):
    """n places, each of P points close together. The first axis is for the after image, then the before."""

    bands: Array  # [2, C, P, n]
    roughness: Array  # [2, P, n]
    places: Array  # [2, n]: the row and the column, from −1 to 1 across the scene.
    band_counts: Array  # [2], without the padding.


class Settings(NamedTuple):
    """From the config, whose file explains them."""

    round_count: Array
    least_error: Array
    novelty: Array
    roughness: Array
    reverse_share: Array
    vanishing_odds: Array
    caution: Array
    least_cut: Array
    direction: Array  # 0 for any change, −1 for darker and 1 for brighter.


class State(NamedTuple):
    """What one pass of EM hands to the next, for one date as the target."""

    responsibility: Array  # [K, n]: each component's responsibility for each place. All zero before the first pass.
    confidence: Array  # [K]: each component's confidence, which scales the responsibility it takes from no change.
    illumination_gradient: Array  # [C, 2]: the target's rise from the scene's middle to its last row and column.


class Mixture(NamedTuple):
    """The fit for one date as the target."""

    state: State
    unchanged: Unchanged
    components: Gaussian  # [K]
    forward: Array  # [K, n]: each kind's evidence from this date alone.
    whitened: Array  # [C, n]: the errors.
    factor: Array  # [n], of their variance.
    darkness: Array  # [K]: 1 for a kind that is darker than predicted in all bands alike, and −1 for a brighter one.
    oddness: Array  # [K]: how far its mean is from that of unchanged ground, in that ground's deviations.


@jax.jit
@jax.default_matmul_precision("highest")
def fit(sample: PixelSample, directions: Array, settings: Settings) -> tuple[Unchanged, Kinds, Array]:
    """The model, and the after image's illumination gradient [C, 2]. `directions` [2, D, C] are standard normal draws.

    The first pass has full confidence in every component. The second has it only in the clear ones, so that the others
    give their pixels back to the no-change class.
    """
    _, bands, _, count = sample.bands.shape

    def one_date(taken: tuple[Array, Array], inputs: tuple[Array, State]) -> tuple[tuple[Array, Array], Mixture]:
        """The before image's kinds are sought on the ground that the after image's leave free."""
        (illumination_gradient, free), (date, state) = taken, inputs
        source = sample.bands[1 - date] - product(illumination_gradient, sample.places)[:, None]
        mixture = _fit_date(sample, date, source, directions[date], free, state, settings)
        return (mixture.state.illumination_gradient, _rest(1, mixture.state) + 1e-3), mixture

    def one_pass(states: State, _: None) -> tuple[State, tuple[Unchanged, Kinds, Array]]:
        mixtures = lax.scan(one_date, (zeros((bands, 2)), 1 + zeros(count)), (jnp.arange(2), states))[1]
        clarity, reverse = _weigh(mixtures, sample.band_counts, settings)
        kinds = _clearest(mixtures.components, clarity, reverse, settings)
        states = mixtures.state._replace(confidence=jax.nn.sigmoid(5 * clarity + 1))
        return states, (mixtures.unchanged, kinds, states.illumination_gradient[0])

    zeros = partial(jnp.zeros, dtype=jnp.float32)
    start = State(zeros((2, KINDS, count)), 1 + zeros((2, KINDS)), zeros((2, bands, 2)))
    return jax.tree.map(lambda passes: passes[-1], lax.scan(one_pass, start, length=2)[1])


@jax.jit
@jax.default_matmul_precision("highest")
def refit_illumination(sample: PixelSample, unchanged: Unchanged, kinds: Kinds, illumination_gradient: Array) -> Array:
    """Another scene's illumination gradient [C, 2] under a fitted model, by EM from the model's own."""
    after, before = sample.bands.mean(axis=2)
    rule = jax.tree.map(lambda x: x[0], unchanged)
    predicted, shown = rule.predict(before), (kinds.date == 0) & (kinds.offer < NEVER)

    def one_round(_: Array, illumination_gradient: Array) -> Array:
        lit = after - product(illumination_gradient, sample.places)
        components = jnp.where(
            shown[:, None], jax.vmap(Gaussian.log_density, (0, None))(kinds.components, lit), -jnp.inf
        )
        changed = components.max(axis=0) - rule.errors.log_density(lit - predicted) > MARGIN
        expected = jnp.where(
            changed, kinds.components.mean[components.argmax(axis=0)].T, predicted + rule.errors.mean[:, None]
        )
        return _ridge(sample.places, after - expected, jnp.ones_like(after[0]), ILLUMINATION_RIDGE)

    return lax.fori_loop(0, 20, one_round, illumination_gradient)


def is_fitted_to(sample: PixelSample, unchanged: Unchanged, illumination_gradient: Array) -> bool:
    """Whether a model was fitted to this very sample. Its units are centred on pixels of both dates."""
    after, before = np.asarray(sample.bands)[:, :, 0]
    sources = before, after - np.asarray(illumination_gradient) @ sample.places
    offsets = [
        _centred_units(*each).offsets for each in zip(np.asarray(unchanged.units.directions), sources, strict=True)
    ]
    return np.allclose(offsets, unchanged.units.offsets, atol=1e-4)


def _centred_units(directions: Any, source: Any) -> Units:
    """Each unit bends at one of the points [C, n], so that all bend where there is data."""
    centres = source[:, np.arange(len(directions)) * source.shape[1] // len(directions)]
    return Units(directions, -(directions * centres.T).sum(axis=1))


def _fit_date(
    sample: PixelSample, date: Array, source: Array, directions: Array, free: Array, state: State, settings: Settings
) -> Mixture:
    """One pass for one date as the target. `source` [C, P, n] is the other date, and `free` [n] weighs the places."""
    (bands, points, count), x, target = source.shape, source[:, 0], sample.bands[date]
    directions = directions * 1.5 / jnp.sqrt(sample.band_counts[1 - date])
    units = _centred_units(directions, x)
    source, roughness = source.reshape(bands, -1), sample.roughness[1 - date]
    basis = jnp.concatenate([units(source), source])
    usual = jnp.exp(jnp.log(roughness[0] + LEAST_ROUGHNESS).mean())
    factor = variance_factor(roughness.ravel(), usual, settings.roughness)
    gaussian = partial(Gaussian.of, floor=settings.least_error)
    novelty = squared_norm(gaussian(*_moments(x, jnp.ones_like(free))).whitened(x)) / sample.band_counts[1 - date]
    leak = LEAK * free * (1 + settings.novelty * novelty)

    def by_place(values: Array) -> Array:
        """[..., P · n] → [..., n]. The first n are the places' centres."""
        return values.reshape(*values.shape[:-1], points, count).mean(axis=-2)

    def lit(illumination_gradient: Array) -> Array:
        return (target - product(illumination_gradient, sample.places)[:, None]).reshape(bands, -1)

    def gradient_for(expected: Array) -> Array:
        """Only the difference between the dates can be known, so the after image has it all."""
        return jnp.where(date == 0, _ridge(sample.places, target[:, 0] - expected, free, ILLUMINATION_RIDGE), 0)

    def one_round(state: State) -> Mixture:
        y, unchanged, shares = (
            lit(state.illumination_gradient),
            _rest(free, state) + 1e-6,
            _shares(state.responsibility),
        )
        slopes = _ridge(basis[:, :count], y[:, :count], unchanged + leak, RIDGE)
        error = y - product(slopes, basis)
        intercept, spread = _moments(error[:, :count], unchanged)
        errors = gaussian(intercept, spread)

        def component(responsibility: Array) -> Gaussian:
            """Σ_k borrows from Σ₀, so that a small kind cannot shrink onto a few pixels."""
            (mean, own), weight = _moments(y[:, :count], responsibility), responsibility.sum() / unchanged.sum()
            return gaussian(mean, (spread + 2 * weight * own) / (1 + 2 * weight))

        components, alive = jax.vmap(component)(state.responsibility), state.responsibility.mean(axis=1) > LEAST_SHARE
        densities = jax.vmap(Gaussian.log_density, (0, None))(components, y)
        ratios = (densities - errors.log_density(error)[None]) / factor[None]
        ratio, shifts = (
            jnp.where(alive[:, None], by_place(ratios), -NEVER),
            shares @ error[:, :count].T - intercept[None],
        )
        found = jnp.where(ratio >= ratio.max(axis=0, keepdims=True), free[None], 0) * jax.nn.sigmoid(
            4 * (ratio - MARGIN)
        )
        found = _merged(found, shifts @ errors.whitening.T, jnp.where(alive, (found * ratio.clip(0)).sum(axis=1), -1))

        changed, (middle, variety) = state.confidence[:, None] * found, _moments(y[:, :count], unchanged)
        expected = (1 - changed.sum(axis=0, keepdims=True)) * (
            (y - error)[:, :count] + intercept[:, None]
        ) + components.mean.T @ changed
        return Mixture(
            State(found, state.confidence, gradient_for(expected)),
            Unchanged(units, slopes, errors, usual),
            components,
            forward=by_place(in_deviations(ratios)),
            whitened=by_place(errors.whitened(error)),
            factor=by_place(factor),
            darkness=-_unit(shifts).sum(axis=1) / jnp.sqrt(sample.band_counts[date]),
            oddness=jnp.sqrt(((components.mean - middle[None]) ** 2).sum(axis=1) / (jnp.trace(variety) + 1e-6)),
        )

    stiff = product(_ridge(basis[:, :count], target[:, 0], free, STIFF_RIDGE), basis)
    illumination_gradient = gradient_for(stiff[:, :count])
    start = State(
        _starts(by_place(lit(illumination_gradient) - stiff), free, settings.direction),
        state.confidence,
        illumination_gradient,
    )
    state = jax.tree.map(partial(jnp.where, state.responsibility.any()), state, start)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(one_round, state))._replace(state=state)
    return lax.fori_loop(0, settings.round_count.astype(int).clip(1), lambda _, last: one_round(last.state), blank)


def _starts(errors: Array, free: Array, direction: Array) -> Array:
    """Both tails of the three main axes of a stiff fit's errors, or the half that is looked for: [C, n] → [K, n]."""
    mean, covariance = _moments(errors, free)
    variances, axes = (each[..., ::-1][..., : KINDS // 2] for each in jnp.linalg.eigh(covariance))
    centred, first = errors - mean[:, None], jnp.arange(KINDS)[:, None] == 0
    brighter = product(jnp.where(axes.sum(axis=0) < 0, -axes, axes).T, centred) / jnp.sqrt(variances[:, None] + 1e-3)
    tails = jnp.concatenate([-brighter, brighter]) > jnp.where(first, DARK_TAIL, OTHER_TAILS)
    tails = jnp.where(direction == 0, tails, first & (direction * centred.sum(axis=0, keepdims=True) > 0)).astype(
        free.dtype
    )
    return free[None] * tails / jnp.maximum(tails.sum(axis=0, keepdims=True), 1)


def _merged(responsibility: Array, shifts: Array, strength: Array) -> Array:
    """Each kind's ground goes to the strongest that is alike: [K, n], [K, C], [K] → [K, n]."""
    heir = jnp.where(_unit(shifts) @ _unit(shifts).T > ALIKE, strength, -2).argmax(axis=1)
    return jax.nn.one_hot(heir, KINDS, dtype=responsibility.dtype).T @ responsibility


def _weigh(mixtures: Mixture, band_counts: Array, settings: Settings) -> tuple[Array, Array]:
    """Each kind's clarity [2, K], which is above 0 for a clear one, and `Kinds.reverse` [2, K, C]."""

    def one_date(mixture: Mixture, other: Array, richness: Array, date: Array) -> tuple[Array, Array]:
        responsibility, upset = mixture.state.responsibility, squared_norm(other)
        shares = _shares(responsibility)
        reverse = settings.reverse_share * shares @ other.T / (shares * mixture.forward).sum(axis=1)[:, None].clip(1)
        evidence = with_reverse(mixture.forward, reverse, other, mixture.factor)
        signs = {
            "one": jnp.ones(KINDS, jnp.float32),
            "intensity": jnp.log((shares * evidence).sum(axis=1) + 0.1),
            "extent": jnp.log((responsibility * (evidence - CUT).clip(0, 3)).mean(axis=1) + 1e-4),
            "oddness": jnp.log(mixture.oddness + 0.1),
            # A change upsets the prediction both ways. A cover that only one sensor tells apart upsets just one,
            "mutual": jnp.log(shares @ upset / (upset.mean() + 1e-12) + 0.1),
            "richness": jnp.log(richness.clip(1)),  # and an image with more bands shows many such covers.
            # Floods and burns are dark. Clouds are bright, on either date.
            "darkness": jnp.where(date == 0, 1.0, 2.0) * mixture.darkness,
        }
        odds = jnp.log(jnp.where(date == 0, 1.0, settings.vanishing_odds))
        clarity = odds + sum(CLARITY[name] * sign for name, sign in signs.items())
        wanted = (date == 0) & (settings.direction * mixture.darkness < 0)
        clarity = jnp.where(settings.direction == 0, clarity, jnp.where(wanted, NEVER, -NEVER))
        return jnp.where(responsibility.mean(axis=1) > LEAST_SHARE, clarity, -NEVER), reverse

    richness = band_counts / band_counts[::-1]
    clarity, reverse = jax.vmap(one_date)(mixtures, mixtures.whitened[::-1], richness, jnp.arange(2))
    return clarity - clarity.max().clip(-5, 0), reverse  # Where none is clear, the likeliest gets the benefit.


def _clearest(components: Gaussian, clarity: Array, reverse: Array, settings: Settings) -> Kinds:
    """K of both dates' kinds. The less clear a kind is, the higher its cut."""
    clarity, best = lax.top_k(clarity.ravel(), KINDS)
    components, reverse = jax.tree.map(lambda x: x.reshape(2 * KINDS, *x.shape[2:])[best], (components, reverse))
    plain = jnp.maximum(CUT, settings.least_cut)
    cut = plain * (1 + jnp.exp(-3 * clarity.clip(LEAST_CLARITY))) ** (settings.caution / 3)
    cut, offer = jnp.where(clarity > LEAST_CLARITY, jnp.stack([cut, jnp.minimum(OFFER * cut, plain)]), NEVER)
    return Kinds(best // KINDS, components, reverse, cut, offer)


def _rest(free: Array | float, state: State) -> Array:
    """What the kinds leave of each place [n]."""
    return (free - state.confidence @ state.responsibility).clip(0, 1)


def _unit(rows: Array) -> Array:
    return rows / (jnp.linalg.norm(rows, axis=1, keepdims=True) + 1e-9)


def _shares(weights: Array) -> Array:
    return (weights + 1e-9) / (weights + 1e-9).sum(axis=-1, keepdims=True)


def _moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """The weighted mean [C] and covariance [C, C] of points [C, n]."""
    shares = _shares(weights)
    centred = points - (mean := points @ shares)[:, None]
    return mean, (centred * shares[None]) @ centred.T


def _ridge(inputs: Array, targets: Array, weights: Array, ridge: float) -> Array:
    """The slopes [K, D] that minimise the weighted mean squared error + ridge · ‖slopes‖², under a free intercept."""
    shares = _shares(weights)
    centred = inputs - (inputs @ shares)[:, None]
    gram = (centred * shares[None]) @ centred.T + ridge * jnp.eye(len(inputs), dtype=inputs.dtype)
    return jax.scipy.linalg.solve(gram, (centred * shares[None]) @ targets.T, assume_a="pos").T
