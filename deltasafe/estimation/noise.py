"""A noise bound for noise that has none."""

from __future__ import annotations

import math
from statistics import NormalDist

from deltasafe.core import checks


def gaussian_noise_bound(sigma: float, *, budget: int, risk: float) -> float:
    """The δ that `budget` independent Gaussian readings all stay within, except with probability `risk`.

    `sigma` is their standard deviation. Count every reading that the search will hold, and each guarded signal once per
    reading. To keep the true signal within a limit, and not every reading, `Gaussian` needs far less margin.
    """
    sigma, budget = checks.non_negative("sigma", sigma), checks.whole("budget", budget, 1)
    if not 1e-200 < (risk := checks.number("risk", risk)) < 1:
        raise checks.refuse("risk", risk, "a probability above 0 and below 1, such as 0.01")
    each = -math.expm1(math.log1p(-risk) / budget)
    return sigma * -NormalDist().inv_cdf(each / 2)
