"""SLAM with whole matrices and numerical Jacobians, for a field whose lengthscale and anomalies are 1."""

import itertools

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

EYE = np.eye(3)


def jacobian(function, size, step=1e-5):
    return np.stack([(function(step * unit) - function(-step * unit)) / (2 * step) for unit in np.eye(size)], -1)


def turn(vector):
    """Cayley's map."""
    return Rotation.from_quat([*(vector / 2), 1]).as_matrix()


def cross(vector):
    return np.cross(vector, EYE).T


class DenseFilter:
    """The state is position, rotation error, Earth's field, bias, two drifts, and then the map."""

    def __init__(self, log, odometry_std, noise_std, body_frame, prior_std=3.0, drift=0.1):
        self.log, self.body_frame = [part.numpy() for part in log], body_frame
        self.odometry, self.noise = np.square(odometry_std), noise_std**2
        positions, rotations, readings = self.log
        self.x, self.rotation = np.r_[positions[0], np.zeros(3), rotations[0] @ readings[0], np.zeros(9)], rotations[0]
        self.P = np.diag(np.r_[np.zeros(6), np.full(6, prior_std**2), drift**2 * self.odometry])

    def run(self):
        """Positions and pose covariances. Every reading is used, so steps must be longer than 0.1."""
        positions, rotations, readings = self.log
        found = []
        for row, reading in enumerate(readings):
            step = positions[row] - positions[row - 1]
            if row:
                self.predict(
                    rotations[row - 1].T @ step if self.body_frame else step, rotations[row - 1].T @ rotations[row]
                )
            self.correct(reading, max(0.5 / np.linalg.norm(step), 1) if row else 1)
            found.append((self.x[:3].copy(), self.pose_covariance()))
        return map(np.array, zip(*found, strict=True))

    def pose_covariance(self):
        return self.P[:6, :6].copy()

    def predict(self, translation, rotation):
        def moved(error):
            step = turn(error[3:6]) @ self.rotation @ translation if self.body_frame else translation
            return np.r_[error[:3] + step + self.x[12:15] + error[12:15], error[3:6] + error[15:18]]

        slopes = jacobian(moved, 18)
        self.P[:6] = slopes @ self.P[:18]
        self.P[:, :6] = self.P[:, :18] @ slopes.T
        self.P[:6, :6] += np.diag(self.odometry)
        self.x[:3] += moved(np.zeros(18))[:3]
        self.rotation = turn(self.x[15:18]) @ self.rotation @ rotation

    def measured(self, anomaly, slopes):
        """The predicted reading and its Jacobian, given the anomaly and its Jacobian in world axes."""

        def reading(error):
            return (
                (turn(error[3:6]) @ self.rotation).T @ (self.x[6:9] + error[6:9] + anomaly) + self.x[9:12] + error[9:12]
            )

        whole = self.rotation.T @ slopes
        whole[:, :12] += jacobian(reading, 12)
        return reading(np.zeros(12)), whole

    def update(self, innovation, slopes, noise):
        shared = self.P @ slopes.T
        gain = shared @ np.linalg.inv(slopes @ shared + noise)
        self.P -= gain @ shared.T
        self.P = (self.P + self.P.T) / 2
        return gain @ innovation

    def apply(self, errors):
        self.x += errors
        self.x[3:6], self.rotation = 0, turn(errors[3:6]) @ self.rotation


class LatticeEKF(DenseFilter):
    """Over the weights of all lattice nodes near the path. With a `window`, only those in it are solved for."""

    def __init__(self, log, *settings, window=None, **options):
        super().__init__(log, *settings, **options)
        path = self.log[0] - self.log[0][0]
        axes = [
            range(int(low / 0.75) - 4, int(high / 0.75) + 5) for low, high in zip(path.min(0), path.max(0), strict=True)
        ]
        nodes = 0.75 * np.array(list(itertools.product(*axes)))
        self.nodes = self.x[:3] + nodes[np.linalg.norm(nodes[:, None] - path, axis=2).min(1) < 2.8]
        self.x, self.P = np.r_[self.x, np.zeros(len(self.nodes))], block_diag(self.P, np.eye(len(self.nodes)))
        self.window = window

    def near(self, radius):
        return np.linalg.norm(self.x[:3] - self.nodes, axis=1) < radius

    def in_window(self):
        """Its states' covariance, given all the others."""
        inside = np.r_[np.ones(18, bool), self.near(self.window)]
        shared = self.P[inside][:, ~inside]
        return inside, self.P[inside][:, inside] - shared @ np.linalg.solve(self.P[~inside][:, ~inside], shared.T)

    def pose_covariance(self):
        return self.in_window()[1][:6, :6] if self.window else super().pose_covariance()

    def correct(self, reading, redundancy):
        def features(shift):
            offsets = self.x[:3] + shift - self.nodes
            return -2 * offsets.T * np.exp(-np.square(offsets).sum(1)) * (0.75**2 * 2 / np.pi) ** 0.75 * self.near(2.5)

        here, weights = features(0), self.x[18:]
        slopes = np.c_[jacobian(lambda shift: features(shift) @ weights, 3), np.zeros((3, 15)), here]
        expected, slopes = self.measured(here @ weights, slopes)
        errors = self.update(reading - expected, slopes, redundancy * self.noise * EYE)
        if self.window:
            inside, covariance = self.in_window()
            errors = np.zeros_like(errors)
            errors[inside] = covariance @ slopes[:, inside].T @ (reading - expected) / (redundancy * self.noise)
        self.apply(errors)


def kernel(first, second):
    offsets = first[:, None] - second
    blocks = (EYE - offsets[..., None] * offsets[..., None, :]) * np.exp(-np.square(offsets).sum(2) / 2)[
        ..., None, None
    ]
    return blocks.transpose(0, 2, 1, 3).reshape(3 * len(first), 3 * len(second))


class WaypointEKF(DenseFilter):
    """Over every waypoint's place and value."""

    def interpolate(self):
        """The anomaly here, its Jacobian, its covariance given the state, and whether this is a new place."""
        waypoints, here = self.x[18:].reshape(-1, 2, 3), self.x[None, :3]
        distances = np.linalg.norm(waypoints[:, 0] - here, axis=1)
        near = [slot for slot in distances.argsort()[:12] if distances[slot] < 3]
        places, values = waypoints[near, 0], waypoints[near, 1].ravel()
        picks = np.eye(len(self.x))
        doubts = np.array(
            [np.trace((apart := picks[18 + 6 * slot :][:3] - picks[:3]) @ self.P @ apart.T) for slot in near]
        )
        inverse = np.linalg.inv(kernel(places, places) + np.diag((1e-3 + doubts / 2 + doubts**2).repeat(3)))
        weights, slopes = kernel(here, places) @ inverse, np.zeros((3, len(self.x)))
        for number, slot in enumerate(near):
            local = jacobian(lambda shift, at=places[number]: kernel(at + shift[None], places) @ inverse @ values, 3)
            moved = picks[21 + 6 * slot :][:3] - local @ (picks[18 + 6 * slot :][:3] - picks[:3])
            slopes += weights[:, 3 * number :][:, :3] @ moved
        turned = np.concatenate([-cross(vector) for vector in self.x.reshape(-1, 3)])
        slopes[:, 3:6] = -cross(weights @ values) - slopes @ turned  # so that the anomaly turns with the world
        return weights @ values, slopes, 1.001 * EYE - weights @ kernel(places, here), not (distances <= 0.5).any()

    def correct(self, reading, redundancy):
        anomaly, slopes, left, is_new = self.interpolate()
        if is_new:
            grown = np.r_[np.eye(len(self.x)), np.eye(3, len(self.x)), slopes]
            self.x, self.P = np.r_[self.x, self.x[:3], anomaly], grown @ self.P @ grown.T
            self.P[-3:, -3:] += left
            slopes, left = np.eye(len(self.x))[-3:], 0 * left
        expected, slopes = self.measured(anomaly, slopes)
        noise = redundancy * (self.noise * EYE + self.rotation.T @ left @ self.rotation)
        errors = self.update(reading - expected, slopes, noise)
        self.apply(errors)
        carried, vectors = np.eye(len(self.x)), len(self.x) // 3
        for vector in [2, *range(7, vectors, 2), *([0, *range(6, vectors, 2)] * self.body_frame)]:
            carried[3 * vector :][:3, 3:6] = -cross(errors[3 * vector :][:3])
        self.P = carried @ self.P @ carried.T
