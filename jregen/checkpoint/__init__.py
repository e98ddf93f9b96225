"""The files that a run is saved in: their formats, their migrations and the model's digest."""
