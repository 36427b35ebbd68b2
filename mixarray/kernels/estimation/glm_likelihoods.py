"""Each observation's expected information, score and log-likelihood, by its linear predictor.

All three are multiplied by the observation's weight. The loops call no library function, so the
compiler runs several observations at once. They are short, so that the processor overlaps their
steps, and keep what they pass on in the rows of `out`.
"""

import math

import numpy as np

from mixarray.kernels.compile import fused_kernel, inline

# Adding this rounds a number to a whole one, which is then in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
# log 2 in two parts, of which the first times an exponent is exact.
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_LOG_ROOT_2_PI = math.log(2 * math.pi) / 2
_MILLS_SCALE = 5.0
_HIGHEST_EXPONENT = 500.0


@inline
def _exp_as_fraction(x: float) -> tuple[float, float]:
    """2^k times the [6/6] Padé approximant of the rest. It levels off below −700 and above 690."""
    x = -700.0 if x < -700 else 690.0 if x > 690 else x
    rounded = x * (1 / math.log(2)) + _ROUNDER
    k = rounded - _ROUNDER
    r = x - k * _LOG_2_HIGH - k * _LOG_2_LOW
    square = r * r
    even = 665280 + square * (75600 + square * (840 + square))
    odd = r * (332640 + square * (10080 + square * 42))
    power = np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)
    return (even + odd) * power, even - odd


@inline
def _exp(x: float) -> float:
    above, below = _exp_as_fraction(x)
    return above / below


@inline
def _log(x: float) -> float:
    """k·log 2 plus the series of 2·artanh for the rest. It is finite at 0."""
    bits = np.float64(x).view(np.int64)
    biased = np.int64(np.uint64(bits - _SQRT_HALF_BITS + (1023 << 52)) >> np.uint64(52))
    k = np.int64(biased + _ROUNDER_BITS).view(np.float64) - (_ROUNDER + 1023)
    rest = np.int64(bits - ((biased - 1023) << 52)).view(np.float64)
    s = (rest - 1) / (rest + 1)
    z = s * s
    square = z * z
    even = 2 + square * (2 / 5 + square * (2 / 9 + square * (2 / 13 + square * (2 / 17))))
    odd = 2 / 3 + square * (2 / 7 + square * (2 / 11 + square * (2 / 15)))
    return k * math.log(2) + s * (even + z * odd)


def _scaled_mills_ratio(u: float) -> float:
    """(z + c)·Φ(−z)/φ(z) at z = c·(1 + u)/(1 − u), which is smooth in u from −1 to 1."""
    z = _MILLS_SCALE * (1 + u) / (1 - u)
    if z < 4:
        return (z + _MILLS_SCALE) * math.erfc(z / 2**0.5) / 2 * math.exp(z * z / 2 + _LOG_ROOT_2_PI)
    fraction = z
    for depth in range(60, 0, -1):
        fraction = z + depth / fraction
    return (z + _MILLS_SCALE) / fraction


_NODES = np.cos(np.pi * (np.arange(24) + 0.5) / 24)
# The polynomial through those points, from its highest power down.
_MILLS = np.linalg.solve(np.vander(_NODES), [_scaled_mills_ratio(u) for u in _NODES])


@inline
def _mills_ratio(z: float) -> float:
    inverse = 1 / (z + _MILLS_SCALE)
    u = (z - _MILLS_SCALE) * inverse
    even = odd = 0.0
    for at in range(0, len(_MILLS), 2):
        odd, even = odd * (u * u) + _MILLS[at], even * (u * u) + _MILLS[at + 1]
    return (even + u * odd) * inverse


@fused_kernel
def exponentiate(values: np.ndarray) -> None:
    """In place, and several times as fast as NumPy. It levels off below −700 and above 690."""
    for at in range(len(values)):
        values[at] = _exp(values[at])


@fused_kernel
def logit(y: np.ndarray, eta: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    information, score, likelihood = out[0], out[1], out[2]
    tails, logs = information, likelihood
    for at in range(len(eta)):
        above, below = _exp_as_fraction(-abs(eta[at]))
        tails[at] = above / (above + below)
    for at in range(len(eta)):
        logs[at] = _log(1 - tails[at])
    for at in range(len(eta)):
        w, positive, tail = weights[at], eta[at] > 0, tails[at]
        against = 1 - y[at] if positive else y[at]
        information[at] = w * tail * (1 - tail)
        score[at] = (w if positive else -w) * (tail - against)
        likelihood[at] = w * (logs[at] - against * abs(eta[at]))


@fused_kernel
def probit(y: np.ndarray, eta: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    information, score, likelihood = out[0], out[1], out[2]
    density, mills = information, score
    for at in range(len(eta)):
        density[at] = _exp(-eta[at] * eta[at] / 2 - _LOG_ROOT_2_PI)
    for at in range(len(eta)):
        mills[at] = _mills_ratio(abs(eta[at]))
    for at in range(len(eta)):
        against = 1 - y[at] if eta[at] > 0 else y[at]
        likelihood[at] = against * (_log(mills[at]) - eta[at] * eta[at] / 2 - _LOG_ROOT_2_PI)
    for at in range(len(eta)):
        along = y[at] if eta[at] > 0 else 1 - y[at]
        likelihood[at] = weights[at] * (likelihood[at] + along * _log(1 - density[at] * mills[at]))
    for at in range(len(eta)):
        positive, tail = eta[at] > 0, density[at] * mills[at]
        against = 1 - y[at] if positive else y[at]
        ratio = weights[at] / (mills[at] * (1 - tail))
        information[at] = density[at] * ratio
        score[at] = (ratio if positive else -ratio) * (tail - against)


@fused_kernel
def poisson(y: np.ndarray, eta: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """The log-likelihood is from the saturated model's, so that large counts do not swamp it."""
    information, score, likelihood = out[0], out[1], out[2]
    means, logs = information, likelihood
    for at in range(len(eta)):
        means[at] = _exp(eta[at])
    for at in range(len(eta)):
        logs[at] = _log(y[at])
    for at in range(len(eta)):
        w, count, mean = weights[at], y[at], means[at]
        information[at] = w * mean
        score[at] = w * (count - mean)
        likelihood[at] = w * (count - mean + count * (eta[at] - logs[at]))


@fused_kernel
def gamma(y: np.ndarray, eta: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """With the log link. The log-likelihood is from the saturated model's, at a dispersion of 1."""
    information, score, likelihood = out[0], out[1], out[2]
    ratios, logs = information, likelihood
    for at in range(len(eta)):
        ratios[at] = y[at] * _exp(-eta[at])
    for at in range(len(eta)):
        logs[at] = _log(y[at])
    for at in range(len(eta)):
        w, excess = weights[at], ratios[at] - 1
        information[at], score[at] = w, w * excess
        likelihood[at] = w * (logs[at] - eta[at] - excess)


@fused_kernel
def multinomial(
    eta: np.ndarray, y: np.ndarray, information: np.ndarray, likelihood: np.ndarray
) -> None:
    """Without weights, over (tile, set, predictor or pair, row). η becomes the score."""
    count, length = eta.shape[2], eta.shape[3]
    top, total = np.empty(length), np.empty(length)
    for tile in range(eta.shape[0]):
        levels = y[tile]
        for each in range(eta.shape[1]):
            shares, own = eta[tile, each], likelihood[tile, each]
            for at in range(length):
                top[at], own[at], total[at] = 0.0, 0.0, 1.0
            too_high = 0
            for k in range(count):
                row = shares[k]
                for at in range(length):
                    too_high += row[at] > _HIGHEST_EXPONENT
                    own[at] += row[at] * (levels[at] == k + 1)
            # The largest predictor is taken out of all only if one would overflow.
            for at in range(length if too_high else 0):
                for k in range(count):
                    top[at] = max(top[at], shares[k, at])
                total[at] = _exp(-top[at])
            for k in range(count):
                row = shares[k]
                for at in range(length):
                    row[at] = _exp(row[at] - top[at])
                for at in range(length):
                    total[at] += row[at]
            for at in range(length):
                own[at] -= top[at] + _log(total[at])
            for at in range(length):
                total[at] = 1 / total[at]
            for k in range(count):
                row = shares[k]
                for at in range(length):
                    row[at] *= total[at]
            pair = 0
            for k in range(count):
                row = shares[k]
                for other in range(k, count):
                    out, second, same = information[tile, each, pair], shares[other], k == other
                    for at in range(length):
                        out[at] = row[at] * (same - second[at])
                    pair += 1
                for at in range(length):
                    row[at] = (levels[at] == k + 1) - row[at]
