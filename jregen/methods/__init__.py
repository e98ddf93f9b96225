"""The estimators. Each is an accumulator that works on stored paths and live chains alike."""

from jregen.methods._auto import Auto
from jregen.methods._batch_means import BatchMeans
from jregen.methods._hitting import HittingChance, HittingReward
from jregen.methods._multi_atom import MultiAtom
from jregen.methods._permuted import Permuted, SecondMoment
from jregen.methods._regenerative import Derandomized, Rerandomized, Standard
from jregen.methods._spectral import Spectral

__all__ = [
    "Auto",
    "BatchMeans",
    "Derandomized",
    "HittingChance",
    "HittingReward",
    "MultiAtom",
    "Permuted",
    "Rerandomized",
    "SecondMoment",
    "Spectral",
    "Standard",
]
