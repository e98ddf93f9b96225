"""Random numbers that a chain declares apart from its step, so they are drawn in blocks."""

from jregen.random.noise import Noise

__all__ = ["Noise"]
