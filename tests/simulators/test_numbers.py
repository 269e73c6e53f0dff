"""Numbers as solvers write and read them."""

from decimal import Decimal

import numpy as np
import pytest

from tvbo.simulators.numbers import fit_number, parse_number


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1.0D+03", 1e3),
        (" -2.785960d-02\n", -2.78596e-2),
        ("1.234-100", 1.234e-100),
        ("-.5+120", -0.5e120),
        ("7.+0", 7.0),
        ("1D3", 1e3),
        ("1.5e-3", 1.5e-3),
        ("-Infinity", -np.inf),
    ],
)
def test_exponents_of_every_style_are_read(text, value):
    assert parse_number(text) == value


@pytest.mark.parametrize("text", ["", "********", "2024-12", "1.0D", "1.5-2.5", "1,5", "1.0 -3"])
def test_other_text_is_no_number(text):
    with pytest.raises(ValueError, match="could not convert"):
        parse_number(text)


@pytest.mark.parametrize(
    ("value", "portable", "nastran"),
    [
        (0.0, "      0.", "      0."),
        (0.00243217, ".0024322", ".0024322"),
        (-1 / 3, "-.333333", "-.333333"),
        (2.0617283e11, "206.17E9", "206.17+9"),
        (-1.2345678e-7, "-1.23E-7", "-1.235-7"),
        (1.2345678e-10, ".1235E-9", ".12346-9"),
        (9999999.6, "    1.E7", "    1.+7"),
    ],
)
def test_eight_columns_hold_the_most_digits(value, portable, nastran):
    assert fit_number(value, 8) == portable
    assert fit_number(value, 8, exponent_letter=False) == nastran


@pytest.mark.parametrize("width", [8, 10, 16, 24])
def test_no_format_of_pythons_comes_nearer_in_the_same_width(width):
    random = np.random.default_rng(width)
    for value in (random.normal(size=300) * 10.0 ** random.integers(-30, 30, 300)).tolist():
        rivals = [f"{value:#.{digits}{kind}}" for digits in range(17) for kind in "ef"]
        least = min(abs(float(text) - value) for text in rivals if len(text) <= width)
        portable, nastran = fit_number(value, width), fit_number(value, width, False)
        assert len(portable) == len(nastran) == width
        assert "." in portable and "." in nastran
        assert abs(parse_number(nastran) - value) <= abs(float(Decimal(portable)) - value) <= least
