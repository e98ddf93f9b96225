"""Chains that report their weights."""

from jregen.models.autoregressive import Autoregressive
from jregen.models.autoregressive2 import Autoregressive2
from jregen.models.birth_death import BirthDeath
from jregen.models.circle_walk import CircleWalk
from jregen.models.ehrenfest import Ehrenfest
from jregen.models.independent import Independent
from jregen.models.inventory import Inventory
from jregen.models.lazy_walk import LazyWalk
from jregen.models.multi_step import MultiStep
from jregen.models.pump import Pump
from jregen.models.repairable import Repairable
from jregen.models.semi_markov import SemiMarkov
from jregen.models.single_server import SingleServer
from jregen.models.thinned import Thinned
from jregen.models.two_state import TwoState
from jregen.models.waiting_times import WaitingTimes

__all__ = [
    "Autoregressive",
    "Autoregressive2",
    "BirthDeath",
    "CircleWalk",
    "Ehrenfest",
    "Independent",
    "Inventory",
    "LazyWalk",
    "MultiStep",
    "Pump",
    "Repairable",
    "SemiMarkov",
    "SingleServer",
    "Thinned",
    "TwoState",
    "WaitingTimes",
]
