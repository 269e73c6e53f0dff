"""How far the limit theorems are from simulated paths of `oscillator-7`.

A life is 100 independent stationary intervals of 216 s. Every estimate integrates over the same
quadrature nodes of mass, stiffness and damping, and none uses tvbo's estimators.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import fft, interpolate, special, stats

from tvbo.benchmarks import oscillators
from tvbo.benchmarks.oscillators import DURATION, SEVEN_STATES, SEVEN_WEIGHTS

OPTIMUM = (5.0, 35.98)
INTERVAL = 216.0
WINDOW = 307.2  # an FFT's paths are periodic, so each is made longer than its interval
MAX_OMEGA = 9.0  # the force has under 1e-15 of its variance above this
INTERVAL_STATES = np.repeat(range(7), np.rint(100 * np.array(SEVEN_WEIGHTS)).astype(int))
STATE_TIMES = DURATION * np.array(SEVEN_WEIGHTS)

# For each extreme: which derivative of the displacement, and the mean and deviation of its limit.
EXTREMES = {"velocity": (1, 1.0, 0.1), "acceleration": (2, 2.5, 0.25)}
WEAR_MEAN, WEAR_STD = 15.0, 3.0


@dataclass(frozen=True)
class Estimate:
    """A probability, and its standard error if it was sampled."""

    pf: float
    error: float = 0.0

    def __str__(self) -> str:
        if not self.error:
            return f"{self.pf:.2e}"
        return f"{self.pf:.2e} ± {100 * self.error / self.pf:.0f} %"


Table = dict[str, dict[str, Estimate]]


class Nodes:
    """Gauss-Legendre nodes over the uncertain inputs of one design, and the moments there."""

    def __init__(self, design: tuple[float, float], order: int = 16) -> None:
        def arguments(x: np.ndarray) -> list[np.ndarray]:
            mass, stiffness = design[0] + 0.3 * x, design[1] + x
            return list(np.meshgrid(mass, stiffness, 1 + 0.5 * x, SEVEN_STATES, indexing="ij"))

        x, w = np.polynomial.legendre.leggauss(order)
        self.weights = np.einsum("i,j,k->ijk", w, w, w).ravel() / 8
        self.inputs = np.stack(arguments(x)[:3], axis=-1)[..., 0, :].reshape(-1, 3)
        outputs = oscillators.moments(*arguments(x))

        # The memory is slow to compute but smooth, so interpolate its logarithm from a few nodes.
        few = np.polynomial.legendre.leggauss(5)[0]
        log_memory = np.log(oscillators.moments_and_memory(*arguments(few))["memory"])
        for axis in range(3):
            log_memory = interpolate.barycentric_interpolate(few, log_memory, x, axis=axis)
        outputs["memory"] = np.exp(log_memory)
        self.outputs = {name: value.reshape(-1, 7) for name, value in outputs.items()}


def compare(design: tuple[float, float] = OPTIMUM, *, quick: bool = False, seed: int = 0) -> Table:
    """Failure probabilities as `table[method][constraint]`; `quick` trades accuracy for time."""
    rng = np.random.default_rng(seed)
    nodes = Nodes(design, order=10 if quick else 16)
    paths = {name: simulate_extreme(nodes, name, 40 if quick else 2000, rng) for name in EXTREMES}
    paths["wear"] = simulate_wear(nodes, 400 if quick else 30_000, rng)
    return {"simulated paths": paths} | limit_theorems(nodes)


def limit_theorems(nodes: Nodes) -> Table:
    """The rows of the table that need no paths."""
    table: Table = {"Gumbel law": {}, "Rice law": {}}
    for name in EXTREMES:
        _, weights, level, cycles = _extreme_terms(nodes, name)
        mode = np.sqrt(2 * np.log(cycles))
        gumbel, rice = np.exp(mode * (mode - level)), cycles * np.exp(-(level**2) / 2)
        for row, exceedances in (("Gumbel law", gumbel), ("Rice law", rice)):
            table[row][name] = Estimate(np.sum(weights * -np.expm1(-exceedances.sum(-1))))

    mean, variance = wear_statistics(nodes)
    table["ergodic limit"] = {"wear": Estimate(nodes.weights @ _worn_out(mean))}
    table["with variance_rate"] = {"wear": Estimate(nodes.weights @ _worn_out(mean, variance))}
    return table


def wear_statistics(nodes: Nodes) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of a life's wear, at each node."""
    m4, memory = (torch.from_numpy(nodes.outputs[name]) for name in ("m4", "memory"))
    return (
        oscillators.wear_rate(m4).numpy() @ STATE_TIMES,
        oscillators.wear_variance_rate(m4, memory).numpy() @ STATE_TIMES,
    )


def simulate_extreme(nodes: Nodes, name: str, lives: int, rng: np.random.Generator) -> Estimate:
    """The probability that a life crosses its limit, from lives that are made to cross it.

    Force one up-crossing, at a time drawn from the crossing rate, and count all N crossings of
    that life. Then P(N > 0) = E[N] · mean(1/N), exactly, and Rice's formula gives E[N]. A life
    that starts an interval above its limit and never crosses it again is left out: about 0.1 %.
    """
    limits, weights, level, cycles = _extreme_terms(nodes, name)
    by_state = cycles * np.exp(-(level**2) / 2)
    expected = by_state.sum(-1)
    # Draw nodes and limits by their share of the Rice law's answer, which is nearly the right one.
    rice = -np.expm1(-expected)
    total = np.sum(weights * rice)
    draws = rng.choice(rice.size, lives, p=(weights * rice).ravel() / total)

    step, samples = 0.025, []  # this step misses under 1 % of the shortest-lived crossings
    for node, limit in zip(*np.unravel_index(draws, rice.shape), strict=True):
        state = rng.choice(7, p=by_state[node, limit] / expected[node, limit])
        crossings = count_crossings(
            nodes.inputs[node], EXTREMES[name][0], limits[limit], state, step, rng
        )
        samples.append(total * expected[node, limit] / rice[node, limit] / crossings)
    return _average(samples)


def count_crossings(
    inputs: np.ndarray,
    derivative: int,
    limit: float,
    state: int,
    step: float,
    rng: np.random.Generator,
) -> int:
    """Up-crossings in one life, given that there is one at a random time in `state`."""
    omega, variances = _harmonics(inputs, derivative)
    amplitudes = _draw_life(variances, rng)

    # Slepian's model: regress one interval on its value and slope at the crossing. The two are
    # independent, and the slope of a crossing has Rayleigh's law.
    row = np.searchsorted(INTERVAL_STATES, state)
    index = rng.integers(round(INTERVAL / step) - 1)
    phase = np.exp(1j * omega * (index + 0.5) * step)
    slope = rng.rayleigh(np.sqrt(variances[state] @ omega**2))
    for gain, target in ((phase, limit), (1j * omega * phase, slope)):
        miss = target - (gain @ amplitudes[row]).real
        amplitudes[row] += (
            miss * variances[state] * gain.conj() / (variances[state] @ abs(gain) ** 2)
        )

    above = _paths(amplitudes, step) > limit
    rises = above[:, 1:] & ~above[:, :-1]
    rises[row, index] = True  # even if it is too brief for the grid to see
    return int(rises.sum())


def simulate_wear(nodes: Nodes, lives: int, rng: np.random.Generator) -> Estimate:
    """The probability that wear passes its limit, with the limit integrated out of each life."""
    # A node's scatter goes as the square root of its probability, and so should its sample.
    proposal = nodes.weights * np.sqrt(_worn_out(*wear_statistics(nodes)))
    proposal /= proposal.sum()
    draws = rng.choice(len(proposal), lives, p=proposal)
    wear = np.array([life_wear(nodes.inputs[node], rng) for node in draws])
    return _average(nodes.weights[draws] / proposal[draws] * _worn_out(wear))


def life_wear(inputs: np.ndarray, rng: np.random.Generator, step: float = 0.1) -> float:
    """The wear of one simulated life, for one mass, stiffness and damping."""
    acceleration = _paths(_draw_life(_harmonics(inputs, derivative=2)[1], rng), step)
    return step * float(np.maximum(np.abs(acceleration) - 1, 0).sum())


def _harmonics(inputs: np.ndarray, derivative: int) -> tuple[np.ndarray, np.ndarray]:
    """The window's frequencies, and the variance that each carries: states × frequencies."""
    spacing = 2 * np.pi / WINDOW
    omega = np.arange(0, MAX_OMEGA, spacing)
    mass, stiffness, damping = inputs
    s = np.array(SEVEN_STATES)[:, None]
    spectrum = oscillators.displacement_spectrum(omega, mass, stiffness, damping, s)
    return omega, 2 * spacing * omega ** (2 * derivative) * spectrum


def _draw_life(variances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Complex amplitudes, intervals × frequencies, of the paths Re Σ amplitude · exp(iωt)."""
    deviations = np.sqrt(variances, dtype=np.float32)[INTERVAL_STATES]
    noise = rng.standard_normal((*deviations.shape, 2), dtype=np.float32)
    return deviations * noise.view(np.complex64)[..., 0]


def _paths(amplitudes: np.ndarray, step: float) -> np.ndarray:
    paths = fft.irfft(amplitudes / 2, round(WINDOW / step), norm="forward")
    return paths[:, : round(INTERVAL / step)]


def _extreme_terms(nodes: Nodes, name: str) -> tuple[np.ndarray, ...]:
    """A grid of limits; then weights, standardized limits and cycles: nodes × limits (× states)."""
    derivative, mean, std = EXTREMES[name]
    z = np.linspace(-8, 6, 141)
    limits = mean + std * z
    weights = np.outer(nodes.weights, stats.norm.pdf(z) * (z[1] - z[0]))
    m0, m2 = (nodes.outputs[f"m{2 * derivative + n}"][:, None, :] for n in (0, 2))
    cycles = STATE_TIMES * np.sqrt(m2 / m0) / (2 * np.pi)
    return limits, weights, limits[:, None] / np.sqrt(m0), cycles


def _worn_out(mean: np.ndarray, variance: np.ndarray | float = 0.0) -> np.ndarray:
    return special.ndtr((mean - WEAR_MEAN) / np.sqrt(WEAR_STD**2 + variance))


def _average(samples: np.ndarray | list[float]) -> Estimate:
    return Estimate(float(np.mean(samples)), float(stats.sem(samples)))
