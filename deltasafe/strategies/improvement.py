"""Expected improvement (Mockus; Jones, Schonlau and Welch), and the normal distribution that it needs."""

from __future__ import annotations

import numpy as np

from deltasafe.core.problem import Array


def normal_cdf(z: Array) -> Array:
    """A logistic approximation, within 0.0002. It never quite reaches 0, so poor options still have an order."""
    z = np.clip(z, -8, 8)
    chance: Array = 1 / (1 + np.exp(-z * (1.5976 + 0.070566 * z * z)))
    return chance


def expected_improvement(lead: Array, deviation: Array) -> Array:
    """E max(0, N(lead, deviation²)). The usual formula cancels in the lower tail, where its asymptote takes over."""
    z = np.clip(lead / deviation, -12, 12)
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    expected: Array = np.where(z > -2, lead * normal_cdf(z) + deviation * density, deviation * density / (z * z + 2.3))
    return expected
