"""The algorithms of Henderson and Glynn (1997), step for step, as references for the scan."""

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from jregen._validation import require, whole_number

Points = Float[ArrayLike, " points"]
Vector = Float[np.ndarray, " points"]


def algorithm_1(values: Points, weights: Points, *, mean: float | None = None) -> float:
    """The derandomized estimate V_n by Algorithm 1 of Henderson and Glynn (1997), in O(n²) time.

    With g = f − mean, n V_n = Σ_{j<n} g_j² + 2 Σ_{j<k≤n} g_j g_k Π_{j<i≤k} (1 − w_i). The last of
    the n + 1 points enters the cross term alone, so V_n can be negative. To get the V of
    `jregen.estimate` for n draws, append their mean as that last point, with any weight.

    Args:
        values: f(X_0), …, f(X_n).
        weights: As in `jregen.estimate`: `weights[t]` is w(X_{t−1}, X_t), and `weights[0]` has no
            effect.
        mean: Where to centre. The default is the mean of the first n values.
    """
    f, w = _path(values, weights)
    g = _centred(f, mean)
    return _estimate(g, _cross_term(g, 1 - w))


def algorithm_2(values: Points, weights: Points, *, mean: float | None = None) -> float:
    """V_n by Algorithm 2 of Henderson and Glynn (1997), in O(n) time, and unstable.

    It divides by running products of 1 − w, which restart only at a weight of exactly 1. Once a
    product underflows the result is NaN, infinite, or finite and wrong, as the report feared.
    Henderson and Glynn (1999) call it Algorithm 1. The arguments are those of `algorithm_1`.
    """
    f, w = _path(values, weights)
    g, n = _centred(f, mean), len(f) - 1
    certain = [0, *(t for t in range(1, n + 1) if w[t] == 1), n + 1]
    products = np.ones(n + 1)
    cross = 0.0
    with np.errstate(all="ignore"):
        for r in range(1, len(certain)):
            start, stop = certain[r - 1], certain[r] - 1
            for j in range(start + 1, stop + 1):
                products[j] = products[j - 1] * (1 - w[j])
            b = 0.0
            for j in range(stop, start, -1):
                b += g[j] * products[j]
                cross += b * g[j - 1] / products[j - 1]
        return _estimate(g, cross)


def algorithm_3(
    values: Points,
    weights: Points,
    p: float,
    coins: np.random.Generator | Bool[ArrayLike, " points"],
    *,
    mean: float | None = None,
) -> float:
    """The rerandomized estimate V_n(p) by Algorithm 3 of Henderson and Glynn (1997).

    The printed algorithm forgets to divide the sum of squares by n. This divides it, as the
    report's equation 8 does.

    Args:
        values: As in `algorithm_1`.
        weights: As in `algorithm_1`.
        p: From 0 (derandomized) to 1 (standard).
        coins: A generator to flip them with, or their outcomes, indexed like `weights`: coin t
            comes up with chance `p * weights[t]`.
        mean: As in `algorithm_1`.
    """
    f, w = _path(values, weights)
    require(0 <= p <= 1, f"p must be between 0 and 1, but is {p}.")
    if isinstance(coins, np.random.Generator):
        coins = coins.random(len(w)) < p * w
    came_up = np.asarray(coins, dtype=bool)
    require(came_up.shape == w.shape, f"Give {len(w)} coins, one per weight, not {came_up.shape}.")
    discounts = np.divide(1 - w, 1 - p * w, out=np.zeros_like(w), where=~came_up & (w < 1))
    g = _centred(f, mean)
    return _estimate(g, _cross_term(g, discounts))


def recursive_update(
    values: Points, weights: Points, *, batch: int = 1
) -> Float[np.ndarray, " updates"]:
    """V_n after every `batch` moves, by the update in section 6 of Henderson and Glynn (1997).

    It keeps n V_n = A − α B + α² C, with α the running mean, in one pass. It underflows as
    `algorithm_2` does, and loses digits when the mean is large beside the spread. The last entry
    is V_n of the whole path. `values` and `weights` are as in `algorithm_1`, but every weight
    must be below 1.
    """
    f, w = _path(values, weights)
    batch = whole_number("batch", batch, least=1)
    require(w[1:] < 1, "The update divides by 1 − w, so every weight must be below 1.")
    a = b = c = d = e = total = np.float64(0)
    product, last = np.float64(1), len(f) - 1
    estimates = []
    with np.errstate(all="ignore"):
        for n in range(0, last, batch):
            stop = min(n + batch, last)
            products = np.cumprod(np.append(product, 1 - w[n + 1 : stop + 1]))
            earlier, later = f[n:stop], f[n + 1 : stop + 1]
            # The report's D and E, as each new point sees them.
            ds = d + np.cumsum(earlier / products[:-1])
            es = e + np.cumsum(1 / products[:-1])
            a += earlier @ earlier + 2 * (ds * later) @ products[1:]
            b += 2 * (earlier.sum() + (ds + es * later) @ products[1:])
            c += stop - n + 2 * np.dot(es, products[1:])
            d, e, product, total = ds[-1], es[-1], products[-1], total + earlier.sum()
            mean = total / stop
            estimates.append((a - mean * b + mean**2 * c) / stop)
    return np.array(estimates)


def _cross_term(g: Vector, discounts: Vector) -> float:
    """The double loop that Algorithms 1 and 3 share."""
    n = len(g) - 1
    cross = 0.0
    for j in range(n):
        z = g[j]
        for k in range(j + 1, n + 1):
            z *= discounts[k]
            cross += g[k] * z
            if z == 0:
                break
    return cross


def _estimate(g: Vector, cross: float) -> float:
    return float((np.sum(g[:-1] ** 2) + 2 * cross) / (len(g) - 1))


def _centred(f: Vector, mean: float | None) -> Vector:
    return f - (f[:-1].mean() if mean is None else mean)


def _path(values: Points, weights: Points) -> tuple[Vector, Vector]:
    f, w = np.asarray(values, dtype=np.float64), np.asarray(weights, dtype=np.float64)
    if f.ndim != 1 or f.shape != w.shape or len(f) < 2:
        raise ValueError(
            "values and weights must be vectors of one length, at least 2, "
            f"but have shapes {f.shape} and {w.shape}."
        )
    if not (finite := np.isfinite(f)).all():
        raise ValueError(f"values must be finite, but values[{finite.argmin()}] is not.")
    if not (chances := (w >= 0) & (w <= 1)).all():
        raise ValueError(f"weights must be in [0, 1], but weights[{chances.argmin()}] is not.")
    return f, w
