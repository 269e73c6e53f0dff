"""The experiments. Each module describes one, as its `EXPERIMENT`."""

from importlib import import_module

from experiments.runner import Experiment

NAMES = [
    "teixeira",
    "hu-du",
    "kroetz",
    "cousin",
    "life",
    "suite",
    "rough",
    "simulators",
    "designs",
    "inputs",
    "batch",
    "speed",
    "resilience",
    "limit-theorems",
    "mooring-reference",
]


def load(name: str) -> Experiment:
    return import_module(f"{__name__}.{name.replace('-', '_')}").EXPERIMENT
