"""The GMRF's prior as dense NumPy matrices, assembled cell by cell. Only the knots are taken from the library."""

import functools
import itertools
import math
import operator
from typing import NamedTuple

import numpy as np
import scipy.special

import gpytorch_localgrid as lg

from ..reference import scaled, tensor


class Matern(NamedTuple):
    nu: float = 1
    lengths: tuple = (1.0, 1.0)
    variance: float = 1.0
    angle: float | None = None

    def kernel(self):
        base = lg.WhittleMaternKernel(self.nu, rotated=self.angle is not None, ard_num_dims=len(self.lengths))
        kernel = scaled(base, list(self.lengths), self.variance)
        if self.angle is not None:
            base.angle = tensor(self.angle)
        return kernel

    @property
    def diffusion(self):
        cosine, sine = math.cos(self.angle or 0), math.sin(self.angle or 0)
        turn = np.array([[cosine, -sine], [sine, cosine]])[: len(self.lengths), : len(self.lengths)]
        return turn @ np.diag(np.square(self.lengths)) @ turn.T / (2 * self.nu)

    def covariance(self, offsets):
        r = np.sqrt(np.einsum("...i,ij,...j", offsets, np.linalg.inv(self.diffusion), offsets)).clip(1e-30, 700)
        return self.variance * 2 ** (1 - self.nu) / math.gamma(self.nu) * r**self.nu * scipy.special.kv(self.nu, r)

    def precision(self, mass, stiffness):
        """Eqs. (E.12) to (E.14), scaled as Lindgren, Rue and Lindstrom (2011) do."""
        dims, operator = len(self.lengths), np.diag(mass) + stiffness
        alpha = round(self.nu + dims / 2)
        unit = math.gamma(self.nu) / math.gamma(alpha) / math.sqrt(np.linalg.det(4 * math.pi * self.diffusion))
        return operator @ np.linalg.matrix_power(operator / mass[:, None], alpha - 1) * unit / self.variance


def kernel_of(terms):
    return functools.reduce(operator.add, [term.kernel() for term in terms])


class Line(NamedTuple):
    """One axis of a lattice."""

    knots: np.ndarray
    fade: np.ndarray
    period: float | None

    def cells(self):
        """(knots, width). None lies between two paddings that have ended."""
        count, ends = len(self.knots), np.append(self.knots[1:], self.knots[0] + (self.period or 0))
        pairs = [[first, (first + 1) % count] for first in range(count if self.period else count - 1)]
        return [(pair, ends[pair[0]] - self.knots[pair[0]]) for pair in pairs if self.fade[pair].min() < 1]

    def hats(self, x):
        return np.stack([np.interp(x, self.knots, unit, period=self.period) for unit in np.eye(len(self.knots))], 1)

    def widths(self, x):
        edges = np.append(self.knots, self.knots[0] + self.period) if self.period else self.knots
        cells = np.searchsorted(edges, x % self.period if self.period else x, "right") - 1
        return np.diff(edges)[cells.clip(0, len(edges) - 2)]


def lines_of(lattice, steps=(1.0, 1.0)):
    axes = zip(lattice.axes, steps, strict=False)
    return [Line(axis.knots * step, axis.fade, axis.period and axis.period * step) for axis, step in axes]


def lattice_precision(term, lines):
    """Bilinear elements. The energy is taken at a cell's centre, and that of its twist is scaled by 1 - rho^2."""
    shape, h = [len(line.knots) for line in lines], term.diffusion
    mass, stiffness = np.zeros(math.prod(shape)), np.zeros([math.prod(shape)] * 2)
    for cell in itertools.product(*(line.cells() for line in lines)):
        ends, widths = zip(*cell, strict=True)
        nodes = [np.ravel_multi_index(corner, shape) for corner in itertools.product(*ends)]
        signs = np.array(list(itertools.product((-1, 1), repeat=len(lines))))
        slopes, twist = signs / widths / (len(nodes) / 2), signs.prod(1) / 2
        energy = slopes @ h @ slopes.T
        if len(lines) == 2:
            energy += (
                np.linalg.det(h) / h[0, 0] / h[1, 1] * (h.diagonal() / np.square(widths)).sum() * np.outer(twist, twist)
            )
        mass[nodes] += math.prod(widths) / len(nodes)
        stiffness[np.ix_(nodes, nodes)] += math.prod(widths) * energy
    return term.precision(mass, stiffness)


def lattice_covariance(term, lines, steps, x):
    """Among (n, d) points, for one field of a lattice whose finest cells are `steps` wide."""
    hats, kept, unresolved = np.ones((len(x), 1)), 1, 0

    def midpoint_error(widths, axis):
        whole = np.multiply.outer(widths, np.eye(len(lines))[axis])
        error = 1.5 * term.variance - 2 * term.covariance(whole / 2) + term.covariance(whole) / 2
        return error.clip(0, term.variance / len(lines))

    for axis, (line, step) in enumerate(zip(lines, steps, strict=True)):
        own, errors = line.hats(x[:, axis]), midpoint_error(line.widths(x[:, axis]), axis)
        if (even := np.diff(line.knots).min()) > 1.5 * step:
            errors = 0 if line.period else (errors - midpoint_error(even, axis)).clip(0)
        hats, kept = (hats[:, :, None] * own[:, None]).reshape(len(x), -1), kept * (1 - own @ line.fade)
        unresolved = unresolved + 4 * own.max(1) * (1 - own.max(1)) * errors
    inside, beyond = np.sin(np.pi / 2 * kept), np.cos(np.pi / 2 * kept)
    within = hats @ np.linalg.solve(lattice_precision(term, lines), hats.T) + np.diag(unresolved)
    reaches = [math.ceil(20 * max(term.lengths) / line.period) if line.period else 0 for line in lines]
    images = np.array(list(itertools.product(*(range(-reach, reach + 1) for reach in reaches))))
    rows, prior = np.flatnonzero(kept < 1), np.zeros_like(within)
    wrapped = np.stack(
        [own % line.period if line.period else own for own, line in zip(x[rows].T, lines, strict=True)], 1
    )
    offsets = wrapped[:, None, None] - wrapped[:, None] + images * [line.period or 0 for line in lines]
    prior[np.ix_(rows, rows)] = term.covariance(offsets).sum(-1)
    return np.outer(inside, inside) * within + np.outer(beyond, beyond) * prior


def jittered_mesh(low, high, count):
    """A square's triangulation, with its inner vertices moved, and triangles that run both ways."""
    nodes, line = np.arange(count**2).reshape(count, count), np.linspace(low, high, count)
    vertices = np.array(list(itertools.product(line, line)))
    moves = np.random.default_rng(0).uniform(-0.2, 0.2, ((count - 2) ** 2, 2))
    vertices[nodes[1:-1, 1:-1].ravel()] += moves * (line[1] - line[0])
    halves = [np.stack([nodes[:-1, :-1], side, nodes[1:, 1:]], -1) for side in (nodes[1:, :-1], nodes[:-1, 1:])]
    return vertices, np.reshape(halves, (-1, 3))


def mesh_precision(term, vertices, triangles):
    mass, stiffness = np.zeros(len(vertices)), np.zeros([len(vertices)] * 2)
    for corners in triangles:
        affine = np.c_[np.ones(3), vertices[corners]]
        area, slopes = abs(np.linalg.det(affine)) / 2, np.linalg.inv(affine)[1:]
        mass[corners] += area / 3
        stiffness[np.ix_(corners, corners)] += area * slopes.T @ term.diffusion @ slopes
    return term.precision(mass, stiffness)


def mesh_covariance(term, vertices, triangles, x):
    """Among (n, 2) points, for a mesh that fills a rectangle."""
    nearest = x.clip(vertices.min(0), vertices.max(0))
    shares = np.c_[np.ones(len(x)), nearest] @ np.linalg.inv(np.c_[np.ones(len(vertices)), vertices][triangles])
    cells, rows, hats = shares.min(-1).argmax(0), np.arange(len(x)), np.zeros((len(x), len(vertices)))
    kept = np.where((x == nearest).all(1), 1, term.covariance(x - nearest) / term.variance)
    hats[rows[:, None], triangles[cells]] = kept[:, None] * shares[cells, rows]
    beyond = np.sqrt(1 - kept**2)
    within = hats @ np.linalg.solve(mesh_precision(term, vertices, triangles), hats.T)
    return within + np.outer(beyond, beyond) * term.covariance(x[:, None] - x)
