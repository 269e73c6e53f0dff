"""Estimates for simulators with a history or a seed."""
