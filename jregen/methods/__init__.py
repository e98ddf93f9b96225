"""The estimators. Each is an accumulator that works on stored paths and live chains alike."""

from jregen.methods.batch_means import BatchMeans
from jregen.methods.derandomized import Derandomized
from jregen.methods.hitting_chance import HittingChance
from jregen.methods.hitting_reward import HittingReward
from jregen.methods.multi_atom import MultiAtom
from jregen.methods.permuted import Permuted
from jregen.methods.rerandomized import Rerandomized
from jregen.methods.second_moment import SecondMoment
from jregen.methods.standard import Standard

__all__ = [
    "BatchMeans",
    "Derandomized",
    "HittingChance",
    "HittingReward",
    "MultiAtom",
    "Permuted",
    "Rerandomized",
    "SecondMoment",
    "Standard",
]
