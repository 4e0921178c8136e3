"""Expected improvement (Mockus; Jones, Schonlau and Welch), and the normal distribution that it needs."""

from __future__ import annotations

import numpy as np

from deltasafe.core.problem.geometry import Array


def normal_cdf(z: Array) -> Array:
    """A logistic approximation, within 0.0002. It never quite reaches 0, so poor options still have an order."""
    z = np.clip(z, -8, 8)
    return np.asarray(1 / (1 + np.exp(-z * (1.5976 + 0.070566 * z * z))))


def expected_improvement(lead: Array, deviation: Array) -> Array:
    """E max(0, N(lead, deviation²)). The usual formula cancels in the lower tail, where its asymptote takes over."""
    z = np.clip(lead / deviation, -12, 12)
    spread = deviation * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    return np.asarray(np.where(z > -2, lead * normal_cdf(z) + spread, spread / (z * z + 2.3)))
