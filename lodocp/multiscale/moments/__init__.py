"""The moment space: one function for each moment of a coarse cell."""
