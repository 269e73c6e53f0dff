"""A stand-in for a solver: it reads the deck that it is given, and writes bar.out."""

import math
import sys
from pathlib import Path

lines = Path(sys.argv[1]).read_text().splitlines()
deck = dict(line.split() for line in lines if not line.startswith("**"))
stress = float(deck["LOAD"]) / (math.pi * float(deck["DIAMETER"]) ** 2 / 4)
Path("bar.out").write_text(f"MAX STRESS = {stress:.8E} MPa\n")
