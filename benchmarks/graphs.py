"""Pose graphs: read from a g2o file or made up, with residuals written as a user would."""

from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Graph(NamedTuple):
    """A pose is `(x, y, angle)` in the plane, and a position and a quaternion `xyzw` in space."""

    poses: np.ndarray
    ends: np.ndarray
    measured: np.ndarray
    information: np.ndarray

    @property
    def args(self) -> tuple:
        """What `residuals` takes after the poses."""
        roots = np.linalg.cholesky(self.information).transpose(0, 2, 1)
        return tuple(map(jnp.asarray, (self.ends, self.measured, roots, self.poses[0])))


def read(path: Path) -> Graph:
    """The `SE2` or `SE3:QUAT` vertices and edges of a g2o file."""
    lines = [line.split() for line in path.read_text(encoding="utf-8").splitlines()]
    vertices, edges = (
        np.array([words[1:] for words in lines if words and words[0].startswith(tag)], float)
        for tag in ("VERTEX_SE", "EDGE_SE")
    )
    if not (vertices.size and edges.size):
        raise ValueError(f"{path} has no SE2 or SE3:QUAT vertices and edges.")
    vertices = vertices[np.argsort(vertices[:, 0])]
    width = vertices.shape[1] - 1
    order = min(width, 6)
    rows, columns = np.triu_indices(order)
    information = np.zeros((len(edges), order, order))
    information[:, rows, columns] = information[:, columns, rows] = edges[:, 2 + width :]
    ends = np.searchsorted(vertices[:, 0], edges[:, :2])
    return Graph(vertices[:, 1:], ends, edges[:, 2 : 2 + width], information)


def write(graph: Graph, path: Path) -> None:
    """Store a planar graph as a g2o file."""
    upper = graph.information[:, *np.triu_indices(3)]
    rows = [("VERTEX_SE2", index, *pose) for index, pose in enumerate(graph.poses)]
    rows += [
        ("EDGE_SE2", *a, *b, *c) for a, b, c in zip(graph.ends, graph.measured, upper, strict=True)
    ]
    path.write_text("".join(" ".join(map(str, row)) + "\n" for row in rows), encoding="utf-8")


def city_walk(count: int, seed: int = 0) -> Graph:
    """A walk through a grid of streets, closed wherever it meets itself, from dead reckoning."""
    random, deviations = np.random.default_rng(seed), np.array([0.03, 0.03, 0.01])
    truth, last_visit = np.zeros((count, 3)), {}
    ends = [(index, index + 1) for index in range(count - 1)]
    for index in range(1, count):
        *place, angle = truth[index - 1]
        while True:
            heading = angle + np.pi / 2 * random.integers(-1, 2) * (index % 5 == 1)
            ahead = np.round(place + np.array([np.cos(heading), np.sin(heading)]))
            if np.abs(ahead).max() <= 5 * max(round(count**0.5 / 10), 1):
                break
        truth[index] = *ahead, heading
        if (key := tuple(ahead)) in last_visit:
            ends.append((last_visit[key], index))
        last_visit[key] = index
    ends = np.array(ends)
    exact = jax.vmap(_planar_error, (0, 0, None))(*truth[ends.T], np.zeros(3))
    measured = np.asarray(exact) + deviations * random.standard_normal(exact.shape)
    angles = np.cumsum(np.append(0, measured[: count - 1, 2]))
    strides = (measured[: count - 1, :2] @ [1, 1j]) * np.exp(1j * angles[:-1])
    places = np.cumsum(np.append(0, strides))
    information = np.broadcast_to(np.diag(deviations**-2), (len(ends), 3, 3))
    return Graph(np.stack([places.real, places.imag, angles], 1), ends, measured, information)


def residuals(poses: Array, ends: Array, measured: Array, roots: Array, first: Array) -> tuple:
    """Each edge's weighted error, the first pose's drift, and in space each quaternion's length."""
    planar = poses.shape[1] == 3
    error = _planar_error if planar else _spatial_error
    errors = jax.vmap(error)(poses[ends[:, 0]], poses[ends[:, 1]], measured)
    terms = jnp.einsum("eij,ej->ei", roots, errors), poses[0] - first
    return terms if planar else (*terms, jnp.sum(poses[:, 3:] ** 2, axis=1) - 1)


def _planar_error(start: Array, end: Array, measured: Array) -> Array:
    sine, cosine, (east, north, turn) = jnp.sin(start[2]), jnp.cos(start[2]), end - start
    ahead, left, turn = (
        cosine * east + sine * north,
        cosine * north - sine * east,
        turn - measured[2],
    )
    wrapped = jnp.arctan2(jnp.sin(turn), jnp.cos(turn))
    return jnp.stack([ahead - measured[0], left - measured[1], wrapped])


def _spatial_error(start: Array, end: Array, measured: Array) -> Array:
    back, onward = _inverse(_unit(start[3:])), _unit(end[3:])
    twist = 2 * jnp.cross(back[:3], offset := end[:3] - start[:3])
    seen = offset + back[3] * twist + jnp.cross(back[:3], twist)
    turn = _product(_inverse(measured[3:]), _product(back, onward))
    return jnp.concatenate([seen - measured[:3], 2 * turn[:3]])


def _unit(quaternion: Array) -> Array:
    return quaternion / jnp.linalg.norm(quaternion)


def _inverse(quaternion: Array) -> Array:
    return quaternion * jnp.array([-1.0, -1.0, -1.0, 1.0])


def _product(a: Array, b: Array) -> Array:
    vector = a[3] * b[:3] + b[3] * a[:3] + jnp.cross(a[:3], b[:3])
    return jnp.append(vector, a[3] * b[3] - a[:3] @ b[:3])
