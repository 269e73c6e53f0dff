"""Simulators whose margin depends on the past. Each takes a batch of runs."""

import numpy as np

import tvbo

YEARS = np.arange(1.0, 41)


def crack(toughness: float = 62.0) -> tvbo.Problem:
    """A crack that grows by Paris's law, until a year's stress makes it run."""

    def margin(
        depth: np.ndarray, rate: np.ndarray, k: np.ndarray, stress: np.ndarray
    ) -> np.ndarray:
        margins = np.empty_like(stress)
        for year, s in enumerate(stress.T):
            margins[:, year] = k - s * np.sqrt(np.pi * depth)
            depth = np.minimum(depth + rate * (s * np.sqrt(np.pi * depth)) ** 3, 10)
        return margins

    inputs = {
        "depth": tvbo.lognormal(0.01, cov=0.2),
        "rate": tvbo.lognormal(2.2e-8, cov=0.25),
        "k": tvbo.normal(toughness, cov=0.08),
        "stress": tvbo.PulseProcess(tvbo.gumbel(100, cov=0.2), period=1),
    }
    return tvbo.Problem(margin, inputs, time=YEARS, history=True, vectorized=True)


def softening() -> tvbo.Problem:
    """Each load weakens a member by a power of its share of the strength that is left."""

    def margin(strength: np.ndarray, wear: np.ndarray, load: np.ndarray) -> np.ndarray:
        margins, left = np.empty_like(load), strength
        for year, s in enumerate(load.T):
            margins[:, year] = left - s
            left = left * np.exp(-wear * np.minimum(s / left, 2) ** 4)
        return margins

    inputs = {
        "strength": tvbo.lognormal(3.5, cov=0.1),
        "wear": tvbo.lognormal(0.2, cov=0.3),
        "load": tvbo.PulseProcess(tvbo.lognormal(1, cov=0.25), period=1),
    }
    return tvbo.Problem(margin, inputs, time=YEARS[:30], history=True, vectorized=True)


def ratchet() -> tvbo.Problem:
    """Settlement that only loads above a threshold cause. The threshold falls as it settles."""

    def margin(threshold: np.ndarray, give: np.ndarray, load: np.ndarray) -> np.ndarray:
        margins, settled = np.empty_like(load), 0 * give
        for year, s in enumerate(load.T):
            settled = settled + give * np.maximum(s - threshold * np.exp(-settled / 3), 0) ** 1.5
            margins[:, year] = 1 - settled
        return margins

    inputs = {
        "threshold": tvbo.normal(1.1, cov=0.06),
        "give": tvbo.lognormal(0.15, cov=0.2),
        "load": tvbo.PulseProcess(tvbo.gumbel(1, cov=0.25), period=1),
    }
    return tvbo.Problem(margin, inputs, time=YEARS[:25], history=True, vectorized=True)


def creep() -> tvbo.Problem:
    """Creep damage under a stress and a temperature that both vary, in a wall that thins."""

    def margin(
        life: np.ndarray, thinning: np.ndarray, stress: np.ndarray, heat: np.ndarray
    ) -> np.ndarray:
        margins, damage = np.empty_like(stress), 0 * life
        for year in range(stress.shape[1]):
            net = stress[:, year] / (1 - thinning[:, year]) / (1 - damage)
            rate = net**4 * np.exp(12 * (1 - 800 / heat[:, year])) / life
            damage = np.minimum(damage + rate, 0.9)
            margins[:, year] = 0.5 - damage
        return margins

    inputs = {
        "life": tvbo.lognormal(850, cov=0.25),
        "thinning": tvbo.Accumulated(tvbo.lognormal(0.002, cov=0.3)),
        "stress": tvbo.PulseProcess(tvbo.weibull(1, cov=0.2), period=1),
        "heat": tvbo.RandomProcess(tvbo.normal(800, std=20), correlation_length=5),
    }
    times = np.arange(1.0, 51)
    return tvbo.Problem(margin, inputs, time=times, history=True, vectorized=True)


def oscillator(cov: float = 0.0, limit: float = 0.215) -> tvbo.Problem:
    """The displacement of an oscillator under 20 s of filtered noise, of about 200 terms. `cov`
    is that of its frequency."""
    step = 0.05

    def margin(shaking: np.ndarray, frequency: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        margins = np.empty_like(shaking)
        x, v = np.zeros((2, len(shaking)))
        for instant, force in enumerate(shaking.T):
            margins[:, instant] = allowed - np.abs(x)
            v = v + step * (force - 0.1 * frequency * v - frequency**2 * x)
            x = x + step * v
        return margins

    inputs = {
        "shaking": tvbo.RandomProcess(tvbo.normal(0, std=0.7), correlation_length=0.176),
        "frequency": tvbo.lognormal(2 * np.pi, cov=cov) if cov else 2 * np.pi,
        "allowed": tvbo.lognormal(limit, cov=0.05) if cov else limit,
    }
    times = np.arange(401) * step
    return tvbo.Problem(margin, inputs, time=times, history=True, vectorized=True)
