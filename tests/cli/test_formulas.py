import math

import numpy as np
import pytest
import torch

from tvbo.studyfile.formulas import Formula


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2 + 2 * x**3 / 4", -9 + 13.5),
        ("2\xa0×\xa0x² – x · 4", 6),
        ("(x * 7e10)^2", 4.41e22),
        ("x\n  + 1  # one more", 4),
        ("sqrt(x) * exp(1) - log10(100) + cos(pi)", math.sqrt(3) * math.e - 3),
        ("max(1, x, 2) - min(x, 0.5) + abs(-x)", 5.5),
        ("where(x > 2, x, 0) + where(x <= 2, 10, 20)", 23),
        ("atan2(x, 3) + x^-1", math.pi / 4 + 1 / 3),
    ],
)
def test_numbers_arrays_and_tensors_give_the_same(text, value):
    for x in (3, 3.0, np.array([3, 3]), torch.tensor([3.0, 3.0], dtype=torch.float64)):
        assert np.asarray(Formula(text)({"x": x})) == pytest.approx(value, rel=1e-14)


def test_labels_fields_and_greek_names():
    formula = Formula("where(soil == 'clay', µ, 0) * mean(c) - max(c)")
    assert (formula.names, formula.labels) == (["soil", "µ", "c"], ["clay"])
    assert formula({"soil": "clay", "µ": 2, "c": np.array([1.0, 2, 6])}) == 0


@pytest.mark.parametrize("text", ["x^x^x^x", "(-x)^0.5", "1 / (x - 9)", "log(-x)"])
def test_what_has_no_value_is_not_finite(text):
    assert not math.isfinite(Formula(text)({"x": 9}))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("9**9**9", "too large"),
        ("x + 9^9^9", "too large"),
        ("9" * 400, "too large"),
        ("x" + "+x" * 200, "nests at most"),
        ("-" * 1900 + "x", "nests at most|no formula"),
        ("(" * 900 + "x" + ")" * 900, "no formula"),
        ("x + " * 600 + "x", "at most 2,000 characters"),
        ("'a' * 9999999999", "cannot stand"),
        ("1 << 9999", "cannot stand"),
        ("x.__class__", "cannot stand"),
        ("[x for x in x]", "cannot stand"),
        ("open('file')", "Unknown function 'open'"),
        ("SQRT(x)", "Did you mean 'sqrt'"),
        ("log(x, 10)", "takes 1 argument"),
        ("1,5 * x", "decimal point"),
        ("2 x", "no formula"),
        ("y = x", "no formula"),
        ("x\0", "no formula"),
        (" ", "empty"),
    ],
    ids=lambda text: repr(text[:20]),
)
def test_all_else_is_refused_at_once(text, message):
    with pytest.raises(ValueError, match=message):
        Formula(text)
