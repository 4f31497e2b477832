"""The X-Net and CAE steps in Keras on TensorFlow, and the prior by a full sort."""

from collections.abc import Callable

import keras
import numpy as np
import tensorflow as tf
from keras import layers
from tensorflow import Tensor

from benchmarks.peers.problem import SLOPE, Problem, Trainer

VERSION = tf.__version__
Networks = dict[str, Callable[[Tensor], Tensor]]


def network(weights: list[tuple[np.ndarray, np.ndarray]], dropout: float, pooled: bool) -> keras.Model:
    def hidden(x: Tensor, width: int) -> Tensor:
        return layers.Dropout(dropout)(layers.LeakyReLU(SLOPE)(layers.Conv2D(width, 3, padding="same")(x)))

    *widths, last = (len(bias) for _, bias in weights)
    x = images = keras.Input((None, None, weights[0][0].shape[2]))
    if pooled:
        fine = hidden(x, widths[0])
        x = layers.Concatenate()([fine, layers.UpSampling2D()(hidden(layers.MaxPool2D()(fine), widths[1]))])
    else:
        for width in widths:
            x = hidden(x, width)
    model = keras.Model(images, layers.Conv2D(last, 3, padding="same", activation="tanh")(x))
    model.set_weights([array for layer in weights for array in layer])
    return model


def distance(a: Tensor, b: Tensor, weight: Tensor | float = 1.0) -> Tensor:
    return tf.reduce_mean(weight * tf.reduce_sum(tf.math.squared_difference(a, b), axis=-1))


def xnet_terms(nets: Networks, x: Tensor, y: Tensor, weight: Tensor, crop: int) -> dict[str, Tensor]:
    x_hat, y_hat = nets["to_before"](y), nets["to_after"](x)
    return {
        "translation": distance(x, x_hat, weight) + distance(y, y_hat, weight),
        "cycle": distance(x, nets["to_before"](y_hat)) + distance(y, nets["to_after"](x_hat)),
    }


def pairwise(a: Tensor, b: Tensor) -> Tensor:
    """Euclidean distances: [N, n, C] twice → [N, n, n]."""
    norms = tf.reduce_sum(a**2, axis=2)[:, :, None] + tf.reduce_sum(b**2, axis=2)[:, None]
    return tf.sqrt(tf.maximum(norms - 2 * tf.matmul(a, b, transpose_b=True), 0.0))


def affinity(pixels: Tensor, full_sort: bool = False) -> Tensor:
    distances, rank = pairwise(pixels, pixels), pixels.shape[1] // 4
    if full_sort:
        kth = tf.sort(distances, direction="DESCENDING")[..., rank]
    else:
        kth = tf.reduce_min(tf.math.top_k(distances, rank + 1, sorted=False).values, axis=2)
    return tf.exp(-tf.square(distances / tf.reduce_mean(kth, axis=1)[:, None, None]))


def alignment(x: Tensor, y: Tensor, code_x: Tensor, code_y: Tensor, crop: int) -> Tensor:
    inner = slice((x.shape[1] - crop) // 2, (x.shape[1] + crop) // 2)
    x, y, code_x, code_y = (tf.reshape(a[:, inner, inner], (len(a), crop**2, -1)) for a in (x, y, code_x, code_y))
    crossmodal = pairwise(affinity(x), affinity(y))
    low, high = tf.reduce_min(crossmodal), tf.reduce_max(crossmodal)
    correlation = 0.5 + tf.matmul(code_x, code_y, transpose_b=True) / (2 * code_x.shape[2])
    return tf.reduce_mean(tf.math.squared_difference(correlation, 1 - (crossmodal - low) / (high - low)))


def cae_terms(nets: Networks, x: Tensor, y: Tensor, weight: Tensor, crop: int) -> dict[str, Tensor]:
    encode_x, encode_y = nets["before_encoder"], nets["after_encoder"]
    decode_x, decode_y = nets["before_decoder"], nets["after_decoder"]
    code_x, code_y = encode_x(x), encode_y(y)
    x_hat, y_hat = decode_x(code_y), decode_y(code_x)
    return {
        "reconstruction": distance(x, decode_x(code_x)) + distance(y, decode_y(code_y)),
        "translation": distance(x, x_hat, weight) + distance(y, y_hat, weight),
        "cycle": distance(x, decode_x(encode_y(y_hat))) + distance(y, decode_y(encode_x(x_hat))),
        "alignment": alignment(x, y, code_x, code_y, crop),
    }


def trainer(problem: Problem, setting: str) -> Trainer:
    if "one op" in setting:
        tf.config.threading.set_inter_op_parallelism_threads(1)
    models = {name: network(each, problem.dropout, name.endswith("encoder")) for name, each in problem.layers.items()}
    nets = {name: lambda x, model=model: model(x, training=True) for name, model in models.items()}
    variables = [variable for model in models.values() for variable in model.trainable_variables]
    batch = [tf.constant(array) for array in (problem.before, problem.after, problem.no_change_weight)]
    optimizer = keras.optimizers.Adam(problem.learning_rate, epsilon=1e-8)
    optimizer.build(variables)

    @tf.function(jit_compile=setting == "XLA")
    def update(*batch: Tensor) -> tuple[Tensor, list[Tensor]]:
        with tf.GradientTape() as tape:
            terms = {"xnet": xnet_terms, "cae": cae_terms}[problem.method](nets, *batch, problem.crop)
            terms["weight_decay"] = sum(2 * tf.nn.l2_loss(kernel) for kernel in variables[::2])
            loss = sum(weight * terms[name] for name, weight in problem.loss_weights.items())
        gradients = tape.gradient(loss, variables)
        optimizer.apply(gradients)
        return loss, gradients

    def gradient() -> tuple[float, np.ndarray]:
        loss, parts = update(*batch)
        return float(loss), np.concatenate([np.ravel(part) for part in parts])

    return Trainer(lambda: float(update(*batch)[0]), gradient)


def sorting_prior(xs: np.ndarray, ys: np.ndarray, batch: int) -> Callable[[], np.ndarray]:
    """α of each window, `batch` windows at a time: [count, n, Cx], [count, n, Cy] → [count, n]."""

    @tf.function
    def alpha(xs: Tensor, ys: Tensor) -> Tensor:
        return tf.reduce_mean(tf.abs(affinity(xs, full_sort=True) - affinity(ys, full_sort=True)), axis=2)

    return lambda: np.concatenate([alpha(xs[i : i + batch], ys[i : i + batch]) for i in range(0, len(xs), batch)])
