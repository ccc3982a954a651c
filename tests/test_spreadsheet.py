import csv
from pathlib import Path

import bowl
import pytest

from safe_tuner import AtMost, InputError, Measurement, Tuner
from safe_tuner.storage.spreadsheet import read_trials
from safe_tuner.study.definition import define

CLEAN = "a,b,cost,load\n0.2,0.25,1500.5,0.45\n0.3,0.5,-2,0.8\n"
EXPECTED = [
    {"a": 0.2, "b": 0.25, "cost": 1500.5, "load": 0.45},
    {"a": 0.3, "b": 0.5, "cost": -2, "load": 0.8},
]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, **options):
    file = tmp_path / "past.csv"
    file.write_bytes(content if isinstance(content, bytes) else content.encode())
    return [
        trial.params | trial.metrics
        for trial in read_trials(file, define(**bowl.ARGUMENTS), **options)
    ]


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")
        ),
        ("Prüfstand 3; März\n\n" + GERMAN).encode("cp1252"),
        "sep=;\n" + GERMAN.replace("1500", "1.500"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\n,,,\r\n\r\n"),
        CLEAN.replace(",", "\t").upper(),
        CLEAN.replace(",", " , ").replace("-", "\u2212"),
        CLEAN.replace("1500.5", '"1,500.5"'),
        'who,load,cost,b,a,\n"Doe,\nJ.",0.45,1.5005E3,.25,0.2,\n,0.8,-2,0.5,0.3\n',
    ],
)
def test_files_as_people_save_them_read_like_the_clean_one(tmp_path, content):
    assert read(tmp_path, content) == EXPECTED


def test_options_settle_headings_code_pages_and_decimal_marks(tmp_path):
    content = CLEAN.replace("cost", "цена").encode("cp1251")
    assert read(tmp_path, content, columns={"cost": "Цена"}, encoding="cp1251") == EXPECTED
    assert read(tmp_path, "a;b;cost;load\n0;0;1.500;1\n", decimal=",")[0]["cost"] == 1500


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("-2", ""), "row 3: 'cost' is empty"),
        (CLEAN.replace("-2", "fast"), "row 3: 'cost' is 'fast'"),
        (CLEAN.replace("0.3", "7"), "row 3: 'a' is 7.0, outside"),
        (CLEAN.replace(".", ","), "row 2 has 8 cells"),
        (CLEAN.replace("cost", "costs"), "--column 'cost=costs'"),
        (CLEAN.replace("0.3", '"0.3'), "row 3 is not valid CSV"),
        (GERMAN.replace("0,8", "0.8"), "mixed"),
        ("a;b;cost;load\n0;0;1.500;1\n", "could be 1.5 or 1500"),
        ("a,b,cost,cost,load\n0,0,1,2,1\n", "2 columns"),
        ("a,b,cost,load\n", "no trials"),
        ("day,a,b,cost,load\n1,0,0,1,1\nTotal,0,0,1,1\n", "row 3: 'Total' looks like a summary"),
        ("", "empty"),
        (b"PK\x03\x04", "workbook"),
        ("a,b,cost,load\n" + "0,0,0,0\n" * 5001, "at most 5000"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("file", ["out.csv", "out.tsv"])
def test_an_export_imports_back_and_formulas_stay_text(cli, file):
    arguments = {
        "parameters": {"=k": (-1, 1)},
        "start": {"=k": 0},
        "constraints": {"@µ": AtMost(1)},
    }
    first, second = (Tuner(**arguments, directory=name) for name in ("first", "second"))
    first.add({"=k": -1 / 3}, {"@µ": 1.125, "extra": 1e-300}, noise={"@µ": 0.1}, note='=1+1,\n"x"')
    first.add({"=k": 0.5}, failed=True)
    first.add({"=k": 0.125}, Measurement({"@µ": float("inf")}, aborted=True))
    cli("export", "first", file)
    cli("import", "second", file)
    assert second.trials == first.trials
    with Path(file).open(encoding="utf-8", newline="") as text:
        rows = list(csv.reader(text, delimiter="," if file == "out.csv" else "\t"))
    assert not [cell for row in rows for cell in row if cell.startswith(("=", "@"))]
    assert "already holds" in cli("import", "second", file, status=2).err
    assert "--force" in cli("export", "first", file, status=2).err


def test_a_sheet_that_has_grown_adds_only_its_new_rows(cli):
    tuner = bowl.tuner(directory="study")
    for content in (CLEAN, CLEAN + "0.3,0.5,-2,0.8\n0.1,0.1,1,0.2\n"):
        Path("past.csv").write_text(content)
        cli("import", "study", "past.csv")
    assert [trial.params["a"] for trial in tuner.trials] == [0.2, 0.3, 0.3, 0.1]
