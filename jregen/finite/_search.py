"""The best minorization: a local search, then exhaustion where that is affordable."""

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csr_array

from jregen.finite._matrices import Matrix, Vector
from jregen.finite._minorization import largest_lam, row_rates
from jregen.finite._vertices import exhaust

_GAIN = 1 + 1e-10
# Effort is counted in matrix entries visited, not in seconds, so that results repeat.
_EFFORT = 3e7


def best_phi(kernel: Matrix, law: Vector) -> tuple[Vector, bool]:
    """The φ with the highest rate found for an irreducible class, and whether it is the best."""
    starts = _starts(kernel, law)
    proven = exhaust(kernel, law, starts[0])
    if proven is not None:
        return proven, True
    found = local_search(kernel, law, starts)
    proven = exhaust(kernel, law, found)
    return (found, False) if proven is None else (proven, True)


def local_search(kernel: Matrix, law: Vector, starts: list[Vector]) -> Vector:
    """Climb from each start by single entries, then from the best few by linear programs."""
    moves = max(int(_EFFORT / kernel.size / len(starts)), 2)
    climbed = _fastest(kernel, law, [_climb(kernel, law, phi, moves) for phi in starts])
    finished = [
        _climb(kernel, law, _ascend(kernel, law, phi), moves)
        for phi in climbed[: 4 if len(law) <= 500 else 1]
    ]
    return _fastest(kernel, law, starts + finished)[0]


def _starts(kernel: Matrix, law: Vector) -> list[Vector]:
    """π, the uniform law, the column minima, and what the best rows and states give; best first."""
    count, ones = int(np.clip(1000 // len(law), 1, 16)), np.ones(len(law))
    starts = [law, ones, kernel.min(axis=0)]
    for row in np.argsort(-row_rates(kernel, law))[:count]:
        starts += [kernel[row], _overlap(kernel, law, ones, row)]
    for state in np.argsort(-law)[:count]:
        lam = _overlap(kernel.T, ones, law, state)
        starts.append(np.eye(1, len(law), state)[0])
        starts += [largest_lam(kernel.T, lam)] if lam.any() else []
    return _fastest(kernel, law, [phi / phi.sum() for phi in starts if phi.any()])


def _overlap(kernel: Matrix, row_mass: Vector, column_mass: Vector, first: int) -> Vector:
    """The minimum of row `first` and a few others, chosen greedily.

    Among zeros, a second row often lowers the rate before a third raises it, so a climb would not
    get there.
    """
    chosen, shared = [first], kernel[first]
    best, best_rate = np.zeros_like(shared), 0.0
    for _ in range(min(len(kernel) - 1, 8)):
        rates = (row_mass[chosen].sum() + row_mass) * (np.minimum(kernel, shared) @ column_mass)
        rates[chosen] = -1
        chosen.append(int(rates.argmax()))
        shared = np.minimum(shared, kernel[chosen[-1]])
        if rates.max() > best_rate:
            best, best_rate = shared, rates.max()
    return best


def _rate(kernel: Matrix, law: Vector, phi: Vector) -> float:
    return float(law @ largest_lam(kernel, phi) * phi.sum())


def _fastest(kernel: Matrix, law: Vector, laws: list[Vector]) -> list[Vector]:
    """The laws of distinct positive rates, highest first."""
    by_rate = {float(f"{_rate(kernel, law, phi):.13e}"): phi for phi in reversed(laws)}
    return [by_rate[rate] for rate in sorted(by_rate, reverse=True) if rate > 0]


def _climb(kernel: Matrix, law: Vector, phi: Vector, moves: int) -> Vector:
    """Make the best change to one entry of φ or of λ, until none helps."""
    ones = np.ones(len(law))
    for _ in range(moves):
        lam = largest_lam(kernel, phi)
        by_column = largest_lam(kernel, _best_change(kernel, law, ones, phi))
        options = [lam, by_column, _best_change(kernel.T, ones, law, lam)]
        laws = [largest_lam(kernel.T, option) for option in options if option.any()]
        better = max(laws, key=lambda option: _rate(kernel, law, option))
        if _rate(kernel, law, better) <= _GAIN * _rate(kernel, law, phi):
            break
        phi = better / better.sum()
    return phi


def _best_change(kernel: Matrix, row_mass: Vector, column_mass: Vector, phi: Vector) -> Vector:
    """φ with one entry moved to its best value, which is 0 or where some row becomes tight."""
    with np.errstate(all="ignore"):
        ratios = np.where(phi > 0, kernel / phi, np.inf)
        least, second = np.partition(ratios, 1, axis=1)[:, :2].T
        without = np.asarray(np.where(least == ratios.T, second, least))
        breaks = np.divide(kernel.T, without, out=np.zeros_like(without), where=without > 0)
        order = np.argsort(breaks, axis=1)
        breaks = np.take_along_axis(breaks, order, axis=1)
        # Rows whose break lies lower are bound by this column; the others keep their λ.
        bound = np.take_along_axis(kernel.T * row_mass, order, axis=1)
        free = np.take_along_axis(without * row_mass, order, axis=1)
        total = np.where(breaks > 0, (bound.cumsum(axis=1) - bound) / breaks, 0.0)
        total += free[:, ::-1].cumsum(axis=1)[:, ::-1]
        rest = (column_mass @ phi - column_mass * phi)[:, None]
        dropped = free.sum(axis=1, keepdims=True) * rest
        rates = np.hstack([total * (rest + column_mass[:, None] * breaks), dropped])
    column, place = np.unravel_index(np.where(rates < np.inf, rates, 0).argmax(), rates.shape)
    changed = phi.copy()
    changed[column] = breaks[column, place] if place < len(phi) else 0.0
    return changed if changed.any() else phi


def _ascend(kernel: Matrix, law: Vector, phi: Vector) -> Vector:
    """Maximise the tangent plane of the rate in logs, again and again; convexity makes it a gain.

    Only the pairs that have been nearly tight are constrained, which keeps each program small.
    """
    rows, columns = largest_lam(kernel, phi) > 0, phi > 0
    block, mass, best = kernel[np.ix_(rows, columns)], law[rows], phi[columns]
    costs, watched = np.log(block), np.zeros(block.shape, dtype=bool)
    u, v = np.log(largest_lam(block, best)), np.log(best)
    for _ in range(40 if len(law) <= 500 else 10):
        slack = costs - u[:, None] - v
        for axis in (0, 1):
            nearest = np.argsort(slack, axis=axis).take(range(min(3, slack.shape[axis])), axis)
            np.put_along_axis(watched, nearest, True, axis)
        u, v = _tangent_optimum(costs, watched, mass, largest_lam(block, best), best)
        trial = largest_lam(block.T, largest_lam(block, np.exp(v)))
        if _rate(block, mass, trial) > _GAIN * _rate(block, mass, best):
            best = trial / trial.sum()
        elif (costs - u[:, None] - v).min() > -1e-6:
            break
    ascended = np.zeros(len(law))
    ascended[columns] = best
    return ascended


def _tangent_optimum(
    costs: np.ndarray, watched: np.ndarray, mass: Vector, lam: Vector, phi: Vector
) -> tuple[Vector, Vector]:
    """The (log λ, log φ) that the tangent plane at (λ, φ) favours, within a factor of e²."""
    x, y = np.nonzero(watched)
    here = np.log(np.concatenate([lam, phi]).clip(min=1e-300))
    ends = np.column_stack([x, len(lam) + y]).ravel()
    pairs = csr_array((np.ones(len(ends)), ends, 2 * np.arange(len(x) + 1)), (len(x), len(here)))
    slope = np.concatenate([mass * lam / (mass @ lam), phi / phi.sum()])
    step = linprog(-len(here) * slope, pairs, costs[x, y] - pairs @ here, bounds=(-2, 2))
    there = here + step.x if step.success else here
    return there[: len(lam)], there[len(lam) :]
