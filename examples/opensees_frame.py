"""Does a yielding frame drift too far in an earthquake? OpenSees computes each response history.

This needs the extra `opensees`. Yielding makes the path hard to learn, so the study ends with its
budget, and its interval says how much is still unknown.
"""

import numpy as np
import openseespy.opensees as ops

import tvbo

HEIGHT, SPAN, MASS, DAMPING = 3.0, 6.0, 20e3, 0.05
HINGE_STIFFNESS, HARDENING, ALLOWED_DRIFT = 7.1e6, 0.1, 0.12
STEP = 0.025
TIMES = STEP * np.arange(241)
ENVELOPE = np.minimum(TIMES, 1) * np.exp(-0.5 * (TIMES - 4).clip(0))


def build_frame(yield_moment):
    """A portal of stiff members, with a plastic hinge at each end of each column."""
    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 3)
    ops.geomTransf("Linear", 1)
    ops.uniaxialMaterial("Steel01", 1, yield_moment, HINGE_STIFFNESS, HARDENING)
    for x, first in ((0.0, 1), (SPAN, 5)):
        base, foot, head, joint = range(first, first + 4)
        for number, y in zip((base, foot, head, joint), (0, 0, HEIGHT, HEIGHT), strict=True):
            ops.node(number, x, y)
        ops.fix(base, 1, 1, 1)
        ops.mass(joint, MASS / 2, 0, 0)
        ops.element("elasticBeamColumn", foot, foot, head, 100.0, 2e11, 1.0, 1)
        for outer, inner in ((base, foot), (joint, head)):
            ops.equalDOF(outer, inner, 1, 2)
            ops.element("zeroLength", outer, outer, inner, "-mat", 1, "-dir", 6)
    ops.element("elasticBeamColumn", 9, 4, 8, 100.0, 2e11, 1.0, 1)
    frequency = (4 * HINGE_STIFFNESS / HEIGHT**2 / MASS) ** 0.5
    ops.rayleigh(2 * DAMPING * frequency, 0, 0, 0)


def drift_margin(yield_moment, shaking):
    build_frame(yield_moment)
    ops.timeSeries("Path", 1, "-dt", STEP, "-values", *(ENVELOPE * shaking), 0.0)
    ops.pattern("UniformExcitation", 1, 1, "-accel", 1)
    ops.constraints("Transformation")
    ops.numberer("Plain")
    ops.system("FullGeneral")
    ops.test("NormDispIncr", 1e-9, 20)
    ops.algorithm("Newton")
    ops.integrator("Newmark", 0.5, 0.25)
    ops.analysis("Transient")
    drifts = [0.0]
    for _ in TIMES[1:]:
        if ops.analyze(1, STEP):
            raise RuntimeError("OpenSees did not converge.")
        drifts.append(ops.nodeDisp(4, 1))
    return ALLOWED_DRIFT - np.abs(drifts)


inputs = {
    "yield_moment": tvbo.lognormal(70e3, cov=0.1),
    "shaking": tvbo.RandomProcess(tvbo.normal(0, std=1.75), correlation_length=0.08),
}
problem = tvbo.Problem(drift_margin, inputs, time=TIMES, history=True)

if __name__ == "__main__":
    first_runs = tvbo.methods.Auto(initial_runs=24)
    print(tvbo.failure_probability(problem, method=first_runs, max_calls=29, tolerance=0.2, seed=0))
