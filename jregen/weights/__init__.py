"""Weights and atoms: fitted from any transition density, or derived for Gaussian and Gibbs steps.

A fit needs only the density. The derived weights are true chances of regeneration, by the method of
Mykland, Tierney and Yu (1995).
"""

from jregen._cells import GaussianCells, GibbsCells
from jregen.weights._live import fit
from jregen.weights._stored import from_states

__all__ = ["GaussianCells", "GibbsCells", "fit", "from_states"]
