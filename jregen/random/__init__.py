"""Random numbers that a chain declares apart from its step, so they are drawn in bulk."""

from jregen.random._noise import Noise

__all__ = ["Noise"]
