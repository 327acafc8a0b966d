"""Models to train on many noisy rows. The truth is known, and so is the best possible test loss."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Layers = list[tuple[Array, Array]]
Rows = tuple[Array, Array]
NOISE, TEST_ROWS = 0.05, 32_768


@dataclass(frozen=True)
class Task:
    """A network, and the function of uniform inputs that it is to learn."""

    widths: tuple[int, ...]
    truth: Callable[[np.ndarray], np.ndarray]
    """The mean of a regression, or the logits of a classifier."""
    rows: int = 65_536
    activation: Callable[[Array], Array] = jnp.tanh

    @property
    def size(self) -> int:
        """The number of weights and biases."""
        return sum((fan_in + 1) * fan_out for fan_in, fan_out in pairwise(self.widths))

    def start(self, seed: int) -> Layers:
        """Glorot-normal weights and zero biases."""
        random = np.random.default_rng(seed)
        return [
            (jnp.asarray(random.normal(0, (2 / sum(shape)) ** 0.5, shape)), jnp.zeros(shape[1]))
            for shape in pairwise(self.widths)
        ]

    def data(self, seed: int) -> Rows:
        """The inputs, and their noisy targets or drawn labels."""
        random = np.random.default_rng([seed, 1])
        inputs = random.uniform(-1, 1, (self.rows, self.widths[0]))
        truth = self.truth(inputs)
        if self.widths[-1] == 1:
            return jnp.asarray(inputs), jnp.asarray(random.normal(truth, NOISE))
        labels = np.argmax(truth + random.gumbel(size=truth.shape), axis=1)
        return jnp.asarray(inputs), jnp.asarray(labels)

    def predict(self, layers: Layers, inputs: Array) -> Array:
        """The network's outputs."""
        for weights, bias in layers[:-1]:
            inputs = self.activation(inputs @ weights + bias[None])
        return inputs @ layers[-1][0] + layers[-1][1][None]

    def residuals(self, layers: Layers, batch: Rows) -> Array:
        """Those of a regression."""
        return self.predict(layers, batch[0]) - batch[1]

    def loss(self, layers: Layers, batch: Rows) -> Array:
        """The mean squared error, or the cross-entropy."""
        if self.widths[-1] == 1:
            return jnp.mean(self.residuals(layers, batch) ** 2)
        logs = jax.nn.log_softmax(self.predict(layers, batch[0]))
        return -jnp.mean(jnp.sum(logs * jax.nn.one_hot(batch[1], self.widths[-1]), axis=1))

    def excess(self, layers: Layers) -> float:
        """The expected loss on fresh rows, less that of the truth."""
        inputs = np.random.default_rng([0, 2]).uniform(-1, 1, (TEST_ROWS, self.widths[0]))
        outputs, truth = self.predict(layers, jnp.asarray(inputs)), jnp.asarray(self.truth(inputs))
        if self.widths[-1] == 1:
            return float(jnp.mean((outputs - truth) ** 2))
        ours, true = jax.nn.log_softmax(outputs), jax.nn.log_softmax(truth)
        return float(jnp.mean(jnp.sum(jnp.exp(true) * (true - ours), axis=1)))


def waves(inputs: np.ndarray) -> np.ndarray:
    """A smooth function of four inputs, with a deviation near 1."""
    a, b, c, d = inputs.T
    return (np.sin(3 * a) * np.cos(2 * b) + np.sin(2 * c * d + a) + b * np.exp(-2 * d**2))[:, None]


def regions(inputs: np.ndarray) -> np.ndarray:
    """The logits of three classes with curved borders, which leave about 5% of labels in doubt."""
    a, b, c, d = inputs.T
    scores = np.sin(4 * a + 2 * b) + c * d, np.cos(4 * b * c) - a**2, np.sin(3 * d - 2 * c * a)
    return 12 * np.stack(scores, axis=1)


def regression(width: int, **changes: Any) -> Task:
    """A 4–w–w–1 network on `waves`."""
    return Task((4, width, width, 1), waves, **changes)


TASKS = {
    "regression": regression(32),
    "regression, more rows": regression(32, rows=655_360),
    "classifier": Task((4, 32, 32, 3), regions, rows=262_144),
    "ReLU": regression(32, activation=jax.nn.relu),
    "width 64": regression(64),
    "width 128": regression(128),
    "width 256": regression(256),
}
