"""Finding a number in what a solver has written."""

import math

import pytest

from tvbo.simulators.readers import NumberInFile


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **settings):
        (tmp_path / "stdout.txt").write_text(text, encoding)
        return NumberInFile(**({"after": "MAX ="} | settings))(tmp_path)

    return read


@pytest.mark.parametrize(
    ("text", "settings", "value"),
    [
        ("step 1\nMAX =  -1.5E+02 MPa\n7", {}, -150),
        ("MAX =-.5D-1", {}, -0.05),
        ("MAX = 1.234-100", {}, 1.234e-100),
        ("MAX =\r\n\r\n  12\r\n", {}, 12),
        ("MAX = S11 (N/mm2, m^2) 3.5.", {}, 3.5),
        ("MAX = info: 4", {}, 4),
        ("MAX =\n" + "*" * 60 + "\n5", {}, 5),
        ("MAX = 1.0E+00-2.0E+00-3.5-4.5", {"skip": 2}, -3.5),
        ("MAX = 1\nMAX = 2", {}, 1),
        ("MAX = 1\nMAX = 2", {"last": True}, 2),
        ("MAX = 1.5,2.5", {"skip": 1}, 2.5),
        ("MAX = 12,5", {"decimal": ","}, 12.5),
        ("MAX = 12,5", {"decimal": "."}, 12),
        ("8.25 9", {"after": ""}, 8.25),
    ],
)
def test_the_number_is_found(read, text, settings, value):
    assert read(text, **settings) == value


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16"])
def test_the_text_is_found_in_any_usual_encoding(read, encoding):
    assert read("Größe 1\nTräger: 2.5", encoding, after="Träger:") == 2.5


@pytest.mark.parametrize("word", ["NaN", "-nan(ind)", "+Infinity", "1.#QNAN"])
def test_a_failed_solve_is_not_passed_over(read, word):
    assert not math.isfinite(read(f"MAX = {word}\nTIME = 3"))


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("MAX = ******** MPa\nTIME = 3", {}, "too wide"),
        ("MAX = 1,234.5", {}, "one number or two"),
        ("max = 1", {}, "does not hold the text 'MAX ='"),
        ("MAX = 1 2", {"skip": 2}, "only 2 numbers"),
        ("", {}, "is empty"),
        ("", {"file": "job.dat"}, "no job.dat, only stdout.txt"),
        ("", {"file": "../job.dat"}, "run's own folder"),
    ],
)
def test_what_is_unclear_is_refused(read, text, settings, message):
    with pytest.raises(ValueError, match=message):
        read(text, **settings)
