"""Cheap stand-ins for simulators that return arrays or histories, or have a seed of their own."""
