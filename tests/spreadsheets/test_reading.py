import datetime
import io
import math
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tvbo.spreadsheets import sheet
from tvbo.spreadsheets.table import Table
from tvbo.storage.tables import write_table

CLEAN = "fy,load,soil\n301.5,1250.75,Löss\n-2,980,clay\n"
ROWS = [["fy", "load", "soil"], [301.5, 1250.75, "Löss"], [-2, 980, "clay"]]
COLUMNS = {"fy": [301.5, -2], "load": [1250.75, 980], "soil": ["Löss", "clay"]}


def read_table(path, names, optional=(), text=(), others=False):
    table = Table(path, names, optional, text)
    return {
        name: table.texts(name) if name in text else table.numbers(name)
        for name in table.names + table.others * others
    }


@pytest.fixture
def read(tmp_path):
    def read(content, names=tuple(COLUMNS), sheet="", **options):
        path = tmp_path / "runs.any"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(f"{path}{sheet}", names, **{"text": ["soil"]} | options)

    return read


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(file)
    return file.getvalue()


def patched(book, old, new):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(book)) as source, zipfile.ZipFile(file, "w", 8) as target:
        parts = {name: source.read(name) for name in source.namelist()}
        assert any(old in part for part in parts.values())
        for name, part in parts.items():
            target.writestr(name, part.replace(old, new))
    return file.getvalue()


SAME = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", ",\n", "\n\n,,\n  \n")},
    **{repr(gap): CLEAN.replace(",", gap) for gap in (";", "\t", " , ", "|", "   ")},
    "German": "fy;load;soil\n301,5;1.250,75;Löss\n-2;980;clay",
    "French": "fy\tload\tsoil\n3,015E+02\t1\u202f250,75\tLöss\n−2\t980\tclay",
    "Swiss": "fy;load;soil\n301.5;1'250.75;Löss\n-2;980;clay",
    "quoted": 'fy,load,soil\n"301.5","1,250.75","Löss"\n-2, "980",clay',
    "Fortran and per cent": "fy,load,soil\n3.015D2,1250.75,Löss\n-200%,980.,clay",
    "sep": "sep=:\n" + CLEAN.replace(",", ":"),
    "title": 'Beam "B2"; runs of fy, load\nload,5\n\n' + CLEAN,
    "numpy": "# " + CLEAN,
    "numpy with spaces": "# " + CLEAN.replace(",", " "),
    "case and spaces": CLEAN.replace("fy,load,soil", " F_y ,LOAD,Soil"),
    "units in the header": CLEAN.replace("fy,load", "fy [MPa],Load (kN)"),
    "units below it": CLEAN.replace("soil\n", "soil\nMPa,1/s,-\n"),
    "no units below it": CLEAN.replace("soil\n", "soil\n-,-,-\n"),
    "notes": 'who,fy,load,soil\n"a, b\nc",301.5,1250.75,Löss,odd\nday 2\n,-2,980,clay\n# 1,2,3',
    "joined files": CLEAN.replace("Löss\n", "Löss\nfy,load,soil\n"),
    "workbook": workbook(runs=ROWS),
    "offset": workbook(runs=[["Runs"], [], *([None, *row, "note"] for row in ROWS)]),
    "other sheets": workbook(notes=[["fy"], [1]], empty=[], runs=ROWS),
    "numbers as text": workbook(runs=[ROWS[0], ["301,5", "1.250,75", "Löss"], ROWS[2]]),
    "wrong dimensions": patched(workbook(runs=ROWS), b'ref="A1:C3"', b'ref="A1:A1"'),
    "formula": patched(workbook(runs=ROWS), b"<v>980</v>", b"<f>2*490</f><v>980</v>"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_a_file_as_people_save_it_gives_the_clean_table(read, content):
    assert read(content) == COLUMNS


def with_load(cell):
    return workbook(runs=[*ROWS[:2], [-2, cell, "clay"]])


REFUSED = [
    ("", "is empty"),
    (CLEAN.replace("load", "laod"), "no column 'load'. Did you mean 'laod'.* row 1: 'fy'"),
    (CLEAN.replace("soil", "soil,LOAD,Load").replace("load", "x"), "columns D .* and E .* 'load'"),
    ("Title\n\n" + CLEAN.replace("980", "ca. 980"), r"row 5, column B \('load'\): 'ca. 980' is no"),
    (CLEAN.replace("980", "10²"), "'10²' is no number"),
    (CLEAN.replace("980", "9.8.0"), "'9.8.0' is no number"),
    (CLEAN.replace("301.5,1250.75", "301.5 MPa,1250 kN"), "row 2, column A .* no number"),
    (CLEAN.replace(".", ","), "row 2: there are 5 cells, but the header has 3.* semicolons"),
    ("fy load soil\n1 clay\n", "row 2: there are 2 cells"),
    ("fy;load;soil\n1;1.250;clay", "row 2, column B .* '1.250' could be 1.25 or 1250"),
    ('fy,load,soil\n1,"1,250",clay', "'1,250' could be 1.25 or 1250"),
    ("fy;load;soil\n1;0.5;a\n1;0,5;a\n1;1,250;a", "row 4, .* could be"),
    (CLEAN.replace("Löss", '"Löss'), "row 2: a quotation mark"),
    ("run,fy,load,soil\n1,1,1,a\n2,3,3,a\nMean,2,2,\nStd,1,1,", "row 4: 'Mean' seems to sum up"),
    (with_load("#DIV/0!"), "sheet 'runs', row 3, column B .* error of the spreadsheet"),
    (with_load("=2*490"), "row 3, column B .* formula without a stored value"),
    (patched(with_load("=2*490"), b"<v />", b"<v>0</v>"), "formula without a stored value"),
    (with_load(datetime.date(2024, 5, 12)), "row 3, column B .* a date"),
    (workbook(old=ROWS, new=ROWS), "sheet 'old' and .* sheet 'new' have the columns"),
    (workbook(runs=ROWS)[:900], "damaged"),
    (patched(workbook(runs=ROWS), b"</sheetData>", b""), "damaged"),
    (b"\xd0\xcf\x11\xe0" + bytes(500), "old xls"),
    (b"SQLite format 3\0\x10\0\x01\x01", "neither text nor a workbook"),
]


@pytest.mark.parametrize(("content", "cause"), REFUSED, ids=[cause for _, cause in REFUSED])
def test_what_is_ambiguous_or_wrong_names_its_cause(read, content, cause):
    with pytest.raises(ValueError, match=f"runs.any.*{cause}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "load"),
    [
        ("load,fy\n1.250,3", 1.25),
        ("load;fy\n1.250;3,5", 1250),
        ("load;fy\n1,250;3,5", 1.25),
        ('load,fy\n"1,250",3.5', 1250),
        ("load;fy\n1.250;3,5\n0.5;1", 1.25),
    ],
)
def test_other_numbers_show_what_a_point_or_comma_means(read, content, load):
    assert read(content, ["load", "fy"])["load"][0] == load


def test_names_that_differ_only_in_case_keep_their_own_columns(read):
    assert read("e [mm],E (GPa)\n1,2", ["E", "e"]) == {"E": [2], "e": [1]}
    with pytest.raises(ValueError, match="no column 'e'"):
        read("E,x\n1,2", ["e", "E"])
    with pytest.raises(ValueError, match="no column 's'"):
        read("s[17],x\n1,2", ["s"])


def test_missing_values_optional_columns_and_the_others(read):
    content = "a,B,s[0],c [m],who\n1,,2,TRUE,Ada\nn/a,#N/A,3,falsch\n"
    table = read(content, ["a"], optional=["b", "z"], others=True)
    nan = math.nan
    expected = {"a": [1, nan], "b": [nan, nan], "s[0]": [2, 3], "c": [1, 0], "who": [nan, nan]}
    np.testing.assert_equal(table, expected)
    assert read("Title\nhs;tp\nm;s\n1,5;7", [], others=True) == {"hs": [1.5], "tp": [7]}


def test_a_sheet_can_be_named(read):
    book = workbook(old=ROWS[:2], new=ROWS)
    assert read(book, sheet="#New") == COLUMNS
    with pytest.raises(ValueError, match=r"no sheet 'newer', only \['old', 'new'\]"):
        read(book, sheet="#newer")


def test_a_workbook_needs_the_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"tvbo\[excel\]"):
        read(SAME["workbook"])


def test_size_limits(read):
    assert len(read("a\n" + "1\n" * (sheet.MAX_ROWS - 1), ["a"])["a"]) == sheet.MAX_ROWS - 1
    bomb = patched(SAME["workbook"], b"<sheetData>", b"<sheetData>" + b" " * sheet.MAX_BYTES)
    assert len(bomb) < 100_000
    for content, limit in [
        (CLEAN + "1,2,a\n" * sheet.MAX_ROWS, "20,000 rows"),
        (CLEAN + ("1" + "," * 10_000 + "\n") * 500, "5,000,000 cells"),
        (CLEAN + "," * 20_000, "1,048,576 lines of 16,384 columns"),
        (b"1" * (sheet.MAX_BYTES + 1), "50 MB"),
        (bomb, "50 MB"),
    ]:
        with pytest.raises(ValueError, match=f"too large: tvbo reads at most {limit}"):
            read(content)


def test_what_is_written_reads_back_exactly_and_holds_no_formula(tmp_path):
    texts = [
        "=1+1",
        "'=1",
        "''",
        "'a",
        " @x ",
        "\t=1",
        "-",
        "007",
        "1-2",
        "TRUE",
        'a,"b";\r\nσ',
        "",
    ]
    numbers = [1.234, 1 / 3, -1e-300, 1e22, math.inf, math.nan, 5e-324, 123.456, 0, 1, -2, 1000]
    rows = [{"=id": i, "x": np.float64(numbers[i]), "note": text} for i, text in enumerate(texts)]
    write_table(path := tmp_path / "t.csv", rows)
    table = read_table(path, ["=id", "x", "note"], text=["note"])
    np.testing.assert_equal(table, {"=id": list(range(12)), "x": numbers, "note": texts})
    shown = pd.read_csv(path, keep_default_na=False)
    assert not any(text.lstrip().startswith(tuple("=+-@01T")) for text in [*shown, *shown["note"]])
    write_table(path, [["a", "b"], [1, None]])
    assert path.read_bytes() == b"\xef\xbb\xbfa,b\r\n1,\r\n"
