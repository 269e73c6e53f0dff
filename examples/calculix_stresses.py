"""Does any element of a bracket yield? CalculiX returns the stress in each of them.

This needs the `ccx` program (the Debian package is calculix-ccx). The bracket is linear, so a run
for each unit load also gives the true probability, by superposition and plain Monte Carlo.
"""

import numpy as np

import tvbo

ALONG, ACROSS = 20, 4  # plane elements. The bracket is 1 m long, and tapers from 0.2 m to 0.08 m
LOADS = ("tip", "middle", "pull")


def node(i, j):
    return 1 + i * (ACROSS + 1) + j


def deck():
    lines = ["*NODE"]
    for i, j in np.ndindex(ALONG + 1, ACROSS + 1):
        x = i / ALONG
        lines.append(f"{node(i, j)}, {x}, {(0.2 - 0.12 * x) * (j / ACROSS - 0.5):.6f}")
    lines.append("*ELEMENT, TYPE=CPS4, ELSET=ALL")
    for number, (i, j) in enumerate(np.ndindex(ALONG, ACROSS), 1):
        corners = node(i, j), node(i + 1, j), node(i + 1, j + 1), node(i, j + 1)
        lines.append(", ".join(map(str, (number, *corners))))
    lines += ["*MATERIAL, NAME=STEEL", "*ELASTIC", "210e9, 0.3"]
    lines += ["*SOLID SECTION, ELSET=ALL, MATERIAL=STEEL", "0.01", "*BOUNDARY"]
    lines += [f"{node(0, j)}, 1, 2" for j in range(ACROSS + 1)]
    lines += ["*STEP", "*STATIC", "*CLOAD"]
    for j in range(ACROSS + 1):  # each load is that on one node of its section
        lines += [f"{node(ALONG, j)}, 2, {{tip:.12e}}", f"{node(ALONG, j)}, 1, {{pull:.12e}}"]
        lines += [f"{node(ALONG // 2, j)}, 2, {{middle:.12e}}"]
    return "\n".join([*lines, "*EL PRINT, ELSET=ALL", "S", "*END STEP", ""])


def read_stresses(folder):
    """The mean of sxx, syy and sxy over each element's integration points."""
    rows = np.loadtxt(folder / "bracket.dat", skiprows=3, usecols=(2, 3, 5))
    return rows.reshape(ALONG * ACROSS, -1, 3).mean(1)


def von_mises(stresses):
    xx, yy, xy = np.moveaxis(stresses, -1, 0)
    return np.sqrt(xx**2 - xx * yy + yy**2 + 3 * xy**2)


solver = tvbo.Command(["ccx", "-i", "bracket"], {"bracket.inp": deck()}, read_stresses, timeout=60)


def margins(strength, tip, middle, pull):
    return {"element": strength - von_mises(solver(tip=tip, middle=middle, pull=pull))}


inputs = {
    "strength": tvbo.lognormal(300e6, cov=0.07),
    "tip": tvbo.gumbel(2000, cov=0.2),
    "middle": tvbo.normal(0, std=1500),
    "pull": tvbo.normal(10_000, std=4000),
}


def superposed_pf(samples=200_000):
    unit = np.array([solver(**dict(zip(LOADS, row, strict=True))) for row in np.eye(3)])
    drawn = {n: law.rvs(samples, random_state=i) for i, (n, law) in enumerate(inputs.items())}
    loads = np.column_stack([drawn[name] for name in LOADS])
    worst = np.max([von_mises(loads @ element) for element in unit.swapaxes(0, 1)], 0)
    return np.mean(drawn["strength"] <= worst)


if __name__ == "__main__":
    result, true = tvbo.failure_probability(tvbo.Problem(margins, inputs), seed=0), superposed_pf()
    print(f"{result}\nBy superposition     {true:.3e}")
    assert abs(result.pf / true - 1) < 0.1
