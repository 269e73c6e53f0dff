"""A distribution, from its name and its parameters."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from tvbo.problem import Choice, Seed, gumbel, lognormal, normal, weibull
from tvbo.studyfile.scope import Scope
from tvbo.studyfile.sections import Section, suggest

_BY_MOMENTS = {"normal": normal, "lognormal": lognormal, "gumbel": gumbel, "weibull": weibull}
_OWN = [*_BY_MOMENTS, "uniform", "choice", "seed"]
_SCIPY = [
    name
    for name, family in vars(stats).items()
    if isinstance(family, stats.rv_continuous | stats.rv_discrete)
]


class Law:
    """Attributes: `names`, on which its parameters depend. They must be among the `allowed`.

    `other_keys` are those that the caller reads from the same table.
    """

    def __init__(
        self, section: Section, scope: Scope, allowed: Collection[str], other_keys: Collection[str]
    ) -> None:
        self._family, required, optional = _family(section)
        section.only(["distribution", *required, *optional, *other_keys])
        if "cov" in optional and ("std" in section) == ("cov" in section):
            raise section.mistake(None, "Give either std, or cov, which is std / mean.")
        keys = [*required, *(key for key in optional if key in section)]
        if keys == ["probabilities"]:
            section.need("probabilities", dict)
            keys = list(section := section.section("probabilities"))
        self._parameters = {key: scope.function(section, key, allowed) for key in keys}
        self.names = list(dict.fromkeys(n for f in self._parameters.values() for n in f.names))

    def __call__(self, values: Mapping[str, Any]) -> Any:
        return self._family(**{key: each(**values) for key, each in self._parameters.items()})


def _family(section: Section) -> tuple[Callable[..., Any], list[str], list[str]]:
    """The function that makes the law, and its required and its optional parameters."""
    for key, value in () if "distribution" in section else section.entries.items():
        if str(value).lower() in (*_OWN, *_SCIPY):
            raise section.mistake(key, "Unknown key. Did you mean 'distribution'?")
    name = section.need("distribution", str).strip().lower()
    if name in _BY_MOMENTS:
        return _BY_MOMENTS[name], ["mean"], ["std", "cov"]
    if name == "uniform":
        return _uniform, ["lower", "upper"], []
    if name == "choice":
        return _choice, ["probabilities"], []
    if name == "seed":
        section.only(["distribution"])  # it cannot be the marginal of a process or a field
        return Seed, [], []
    if name not in _SCIPY:
        guesses = (suggest(name, known).partition("Choose")[0] for known in (_OWN, _SCIPY))
        raise section.mistake(
            "distribution",
            f"Unknown distribution {name!r}. {next(filter(None, guesses), '')}"
            f"Choose from {', '.join(_OWN)}, or the names in scipy.stats.",
        )
    family = getattr(stats, name)
    shapes = family.shapes.split(", ") if family.shapes else []
    scales = isinstance(family, stats.rv_continuous)
    return partial(_scipy, name), shapes, ["loc", "scale"] if scales else ["loc"]


def _scipy(name: str, /, **parameters: Any) -> Any:
    return getattr(stats, name)(**parameters)


def _uniform(lower: Any, upper: Any) -> Any:
    if np.any(lower >= upper):
        raise ValueError("lower must be less than upper.")
    return stats.uniform(lower, upper - lower)


def _choice(**probabilities: Any) -> Choice:
    """The keys of a table are text. If they all spell numbers, the labels are those numbers."""
    for number in (int, float):
        try:
            labels = [number(label) for label in probabilities]
        except ValueError:
            continue
        return Choice(dict(zip(labels, probabilities.values(), strict=True)))
    return Choice(probabilities)
