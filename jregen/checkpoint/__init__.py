"""The files that a run is saved in: their formats, their migrations and how they know a model."""
