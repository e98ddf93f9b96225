"""Fitting a Student law to pilot draws."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from jregen.mcmc._positions import PositionLayout
from jregen.mcmc._proposals import StudentProposal, standard_log_density
from jregen.mcmc._tuning import Logs, Points

_ITERATIONS = 12
_LEAST_SHRINKAGE = 1e-12


class Fit(NamedTuple):
    """A Student law in NumPy: its centre, the Cholesky factor of its scale matrix, and its dof."""

    centre: Float[np.ndarray, " size"]
    factor: Float[np.ndarray, "size size"]
    dof: float

    def whiten(self, points: Points) -> Points:
        return scipy.linalg.solve_triangular(self.factor, (points - self.centre).T, lower=True).T

    def log_density(self, points: Points) -> Logs:
        lengths = (self.whiten(points) ** 2).sum(1)
        standard = standard_log_density(lengths, len(self.centre), self.dof)
        return standard - np.log(np.diag(self.factor)).sum()

    def sample(self, random: np.random.Generator, count: int) -> Points:
        stretch = np.sqrt(self.dof / random.chisquare(self.dof, (count, 1)))
        return self.centre + stretch * random.normal(size=(count, len(self.centre))) @ self.factor.T

    def proposal(self, layout: PositionLayout) -> StudentProposal:
        return StudentProposal(layout.unflatten(self.centre), self.factor @ self.factor.T, self.dof)


def fit_student(points: Points, dof: float, shrinkage: float = 0.0) -> Fit:
    """Maximum likelihood by reweighting, with the correlations scaled by 1 − shrinkage.

    Unlike the sample covariance, it is not thrown by a heavy tail or a straggling chain.
    """
    shares, shrinkage = np.ones(len(points)), max(shrinkage, _LEAST_SHRINKAGE)
    for _ in range(_ITERATIONS):
        centre = np.average(points, axis=0, weights=shares)
        matrix = (shares * (points - centre).T) @ (points - centre) / shares.sum()
        matrix = (1 - shrinkage) * matrix + shrinkage * np.diag(np.diag(matrix))
        fit = Fit(centre, np.linalg.cholesky(matrix), dof)
        shares = 1 / (dof + (fit.whiten(points) ** 2).sum(1))
    return fit
