"""Pose graphs: read from a g2o file or made up, with residuals written as a user would."""

from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial.transform import Rotation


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
    """Store a graph as a g2o file."""
    order = graph.information.shape[1]
    upper, kind = graph.information[:, *np.triu_indices(order)], "SE2" if order == 3 else "SE3:QUAT"
    rows = [(f"VERTEX_{kind}", index, *pose) for index, pose in enumerate(graph.poses)]
    edges = zip(graph.ends, graph.measured, upper, strict=True)
    rows += [(f"EDGE_{kind}", *a, *b, *c) for a, b, c in edges]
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


def torus(count: int, seed: int = 0, ring: int = 50) -> Graph:
    """A spiral around a torus, from dead reckoning. Each pose also sees one a `ring` further on."""
    random, deviations = np.random.default_rng(seed), np.repeat([0.1, 0.02], 3)
    along, around = 2 * np.pi * np.arange(count) / np.array([[count], [ring]])
    turns = Rotation.from_euler("ZY", np.stack([along, around], 1))
    centres = 30 * np.stack([np.cos(along), np.sin(along), 0 * along], 1)
    places, starts = centres + turns.apply([8, 0, 0]), np.tile(np.arange(count), 2)
    ends = (starts + np.repeat([1, ring], count)) % count
    noise, back = deviations * random.standard_normal((2 * count, 6)), turns[starts].inv()
    strides = back.apply(places[ends] - places[starts]) + noise[:, :3]
    twists = back * turns[ends] * Rotation.from_rotvec(noise[:, 3:])
    place, turn, poses = places[0], turns[0], []
    for index in range(count):
        poses.append([*place, *turn.as_quat()])
        place, turn = place + turn.apply(strides[index]), turn * twists[index]
    information = np.broadcast_to(np.diag(deviations**-2), (2 * count, 6, 6))
    measured = np.hstack([strides, twists.as_quat()])
    return Graph(np.array(poses), np.stack([starts, ends], 1), measured, information)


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
