"""A model of a margin with scatter of its own."""
