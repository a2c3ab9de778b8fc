"""Two maps that bring weighted points nearer to a normal distribution. The weights sum to one."""

import numpy as np

from pymc_laplace.core.types import Array

POWERS = np.linspace(0.3, 1.4, 12)  # a half makes an exponential tail normal
SIGNIFICANT = 3.0  # times its sampling variance, below which a squared slope counts as zero


class Warp:
    """A power of each entry on either side of its median, much as by Yeo and Johnson (2000).

    The logarithm of a scale has a long tail on the left, and a short one on the right.
    """

    def __init__(self, x: Array, weights: Array) -> None:
        order = np.argsort(x, axis=0)
        middle = (weights[order].cumsum(axis=0) >= 0.5).argmax(axis=0)[None]
        self.median = np.take_along_axis(x, np.take_along_axis(order, middle, 0), 0)[0]
        self.unit = weights @ np.abs(x - self.median) + 1e-3
        self.powers = np.ones((2, x.shape[1]))
        for j, column in enumerate(((x - self.median) / self.unit).T):
            self.powers[:, j] = _likeliest_powers(column, weights)

    def forward(self, x: Array) -> tuple[Array, Array]:
        """And the logarithm of the Jacobian."""
        x = (x - self.median) / self.unit
        power, logs = np.where(x < 0, self.powers[0], self.powers[1]), np.log1p(np.abs(x))
        log_jacobian = ((power - 1) * logs - np.log(self.unit)).sum(axis=1)
        return np.sign(x) * np.expm1(power * logs) / power, log_jacobian

    def backward(self, y: Array) -> Array:
        power = np.where(y < 0, self.powers[0], self.powers[1])
        return self.median + self.unit * np.sign(y) * np.expm1(np.log1p(power * np.abs(y)) / power)


def _likeliest_powers(x: Array, weights: Array) -> Array:
    logs, powers = np.log1p(np.abs(x)), POWERS[:, None]
    y = np.expm1(powers * logs) / powers
    sides = weights * np.array([x < 0, x >= 0])
    first, second, jacobian = (sides @ v.T for v in (y, y * y, (powers - 1) * logs))
    variance = np.add.outer(*second) - np.subtract.outer(*first) ** 2
    doubt = 6 * (weights @ weights) * (POWERS - 1) ** 2  # few points leave the powers near one
    value = np.add.outer(*(jacobian - doubt)) - np.log(np.maximum(variance, 1e-12)) / 2
    return POWERS[list(np.unravel_index(value.argmax(), value.shape))]


class Regression:
    """The centre and the log-scale of each column of y, as functions of x."""

    def __init__(self, x: Array, y: Array, weights: Array) -> None:
        self.rotation = eye = np.eye(1 + 2 * x.shape[1])
        F = self._features(x)
        self.rotation = np.linalg.inv(np.linalg.cholesky(F.T * weights @ F + 1e-4 * eye)).T
        F, variance = F @ self.rotation, float(weights @ weights)  # they are now orthonormal
        self.centre, self.log_scale = np.zeros((2, len(eye), y.shape[1]))
        for j, column in enumerate(y.T):
            precision = weights
            for _ in range(2):
                inverse = np.linalg.inv(F.T * precision @ F + 1e-6 * precision.sum() * eye)
                self.centre[:, j] = inverse @ (precision * column @ F)
                self.log_scale[:, j] = _log_scale(F, (column - F @ self.centre[:, j]) ** 2, weights)
                precision = weights * np.exp(-2 * F @ self.log_scale[:, j])
        self.log_scale[1:] *= np.maximum(
            1 - SIGNIFICANT * variance / (self.log_scale[1:] ** 2 + 1e-300), 0
        )
        # The slopes of a centre are shrunk together, since weighting has made them dependent.
        gain = weights @ ((F[:, 1:] @ self.centre[1:]) ** 2 * np.exp(-2 * F @ self.log_scale))
        self.centre[1:] *= np.maximum(1 - (len(eye) - 1) * variance / (gain + 1e-300), 0)

    def _features(self, x: Array) -> Array:
        x = np.clip(x, -6, 6)  # no trend goes on for ever
        return np.column_stack([np.ones(len(x)), x, np.hypot(1, x)]) @ self.rotation

    def __call__(self, x: Array) -> tuple[Array, Array]:
        F = self._features(x)
        return F @ self.centre, F @ self.log_scale


def _log_scale(F: Array, squares: Array, weights: Array) -> Array:
    """By Fisher scoring from a fit to the logarithms. A far point counts only so much."""
    slopes = (weights * (np.log(squares + 1e-3 * weights @ squares + 1e-12) + 1.2) / 2) @ F
    for _ in range(6):
        slopes += (weights * (np.minimum(squares * np.exp(-2 * F @ slopes), 25) - 1)) @ F / 2.5
    return slopes
