"""The development suite: many kinds of reliability problem, each with its true probability."""

from experiments.suite.case import Case
from experiments.suite.engineering import ENGINEERING, engineering_case
from experiments.suite.generated import OVER_TIME, STATIC, generate, generated_cases
from experiments.suite.published import PUBLISHED, published_cases
from tvbo.benchmarks import Benchmark, Reference

__all__ = ["KINDS", "Case", "benchmark", "cases"]

# Each case's kind, known without the work of building it.
KINDS = (
    dict.fromkeys(PUBLISHED, "published")
    | {name: kind for name, (kind, *_) in STATIC.items()}
    | dict.fromkeys(OVER_TIME, "time")
)


def cases() -> dict[str, Case]:
    """Every case by name. Each call gives the same problems."""
    return published_cases() | generated_cases()


def benchmark(name: str, seed: int = 0) -> Benchmark:
    """One case, in the form of tvbo's benchmarks. Each seed draws another generated one."""
    draw = engineering_case if name in ENGINEERING else generate
    case = published_cases()[name] if name in PUBLISHED else draw(name, seed=seed)
    return Benchmark(problem=case.problem, reference=Reference(pf=case.pf))
