"""A model of a margin that depends on the past."""
