"""Minimizing a cheap function over the allowed designs. Nothing here knows of probabilities."""
