"""Numbers as solvers write and read them."""

import math
import re

# Fortran writes D for a double's exponent, and drops the letter when the exponent needs its place.
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[dDqQ]([-+]?\d+)|([-+]\d+))")
_DOUBLE_DIGITS = 17  # so many significant digits hold any double


def parse_number(text: str) -> float:
    """Like `float`, but also for Fortran's `1.0D+03` and `1.234-100`, and Nastran's `1.5-3`."""
    match = _NUMBER.fullmatch(text.strip())
    # Without a letter or a point, as in 2024-12, it is no number.
    if match and (match[2] or "." in match[1]):
        return float(f"{match[1]}e{match[2] or match[3]}")
    return float(text)


def fit_number(value: float, width: int, exponent_letter: bool = True) -> str:
    """The most digits of `value` that fit, right-aligned. If none do, the text is too long.

    It always has a decimal point, without which a Fortran program would imply one.
    """
    if not math.isfinite(value):
        return str(value).rjust(width)
    for digits in range(min(width, _DOUBLE_DIGITS), 0, -1):
        mantissa, _, power = f"{abs(value):.{digits - 1}e}".partition("e")
        forms = _forms(mantissa.replace(".", "").rstrip("0") or "0", int(power), exponent_letter)
        forms = ["-" * (value < 0) + form for form in forms]
        if fitting := [form for form in forms if len(form) <= width]:
            return fitting[0].rjust(width)
    return min(forms, key=len)


def _forms(figures: str, power: int, exponent_letter: bool) -> list[str]:
    """Ways to write d.ddd × 10^power, the most familiar first."""
    if power < 0:
        plain = "." + "0" * (-power - 1) + figures
    else:
        plain = figures[: power + 1].ljust(power + 1, "0") + "." + figures[power + 1 :]
    forms = [plain]
    # Moving the point can save a digit of the exponent.
    for point in (1, 0, *range(2, len(figures) + 1)):
        exponent = power + 1 - point
        suffix = f"E{exponent}" if exponent_letter else f"{exponent:+d}"
        forms.append(f"{figures[:point]}.{figures[point:]}{suffix}")
    return forms
