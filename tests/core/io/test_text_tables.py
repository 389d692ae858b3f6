import re

import numpy as np
import openpyxl
import pytest

from odesim.errors import InputError
from odesim.io import ReadSettings, inspect_recordings, limits, read_recordings
from odesim.io.formats import text

HEADER = "time_ms,light,current_nA"


def header(new):
    return lambda t: t.replace(HEADER, new)


def line(number, new):
    return lambda t: "\n".join([*t.split("\n")[: number - 1], new, *t.split("\n")[number:]])


SPELLINGS = {
    "crlf": lambda t: t.replace("\n", "\r\n"),
    "cr": lambda t: t.replace("\n", "\r"),
    "no last line end": str.strip,
    "empty rows": lambda t: t.replace("\n", "\n\n,,\n  \n", 5) + ",,\n\n",
    "tabs": lambda t: t.replace(",", "\t"),
    "bars": lambda t: t.replace(",", " | "),
    "spaces": lambda t: t.replace(",", "   "),
    "spaces in titles too": lambda t: header("Time (ms),Light,I (nA)")(t).replace(",", " "),
    "decimal comma": lambda t: t.replace(",", ";").replace(".", ","),
    "decimal comma and spaces": lambda t: t.replace(",", " ").replace(".", ","),
    "quoted decimal comma": lambda t: re.sub(r"[^,\n]+", r'"\g<0>"', t).replace(".", ","),
    "separator at the end": lambda t: t.replace("\n", ",\n"),
    "capitals": str.upper,
    "typographic minus": lambda t: t.replace("-", "−"),
    "title": lambda t: "Cell 3, day 2\n\nRate,10000\n3,2\n" + t,
    "comments": lambda t: "# rig 2, 22 °C, 5\n" + t.replace("\n0.0,", "\n# light on\n0.0,"),
    "header as a comment": header("# time_ms light current_nA"),
    "units row": header("Time,Light,Current\nms,,nA"),
    "units row in brackets": header("t,Light,I\n[ms],[-],[nA]\nfirst,second,third"),
    "groups above the header": header(f",Stimulus,Response\n{HEADER}"),
    "wrapped titles": header('"Time\n(ms)",Light,"Current\n(nA)"'),
    "other unit spellings": header("t/msec,LED,I in nanoamperes"),
    "titles as words": header("Time Ms,Light,Current N A"),
    "footer": lambda t: t + "End of export\n",
    "text column": lambda t: t.replace("\n", ",ok\n"),
}


@pytest.mark.parametrize("edit", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_reads_as_the_clean_file(plain, assert_is_cell, edit):
    assert_is_cell(read_recordings(plain(edit=edit)))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_micro_survives_every_encoding(plain, assert_is_cell, encoding):
    path = plain(edit=header("t (ms),light,I (µA)"), encoding=encoding)
    assert_is_cell(read_recordings(path), unit="µA")


def test_a_code_page_is_noted_and_can_be_named(plain):
    path = plain(edit=header("time_ms,light,電流 (nA)"), encoding="shift_jis")
    assert "read.encoding" in read_recordings(path)[0].notes[0]
    assert read_recordings(path, ReadSettings(encoding="shift_jis"))[0].channel.name == "電流"


def test_a_file_without_a_header_is_read_in_plain_order_and_says_so(plain, assert_is_cell):
    recordings = read_recordings(plain(edit=header("")))
    assert_is_cell(recordings, unit="")
    assert "read.time_unit" in " ".join(recordings[0].notes)


def test_blocks_join_without_losing_a_row_or_its_line(plain, assert_is_cell, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK_CHARACTERS", 301)
    assert_is_cell(read_recordings(plain()))
    with pytest.raises(InputError, match="line 100: "):
        read_recordings(plain(edit=line(100, "7.8,0,nan")))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (line(30, "0.8,1.5,NaN"), r'line 30: "current" is missing or NaN at 0.8 ms'),
        (line(30, "0.8,,0.1"), r'line 30: "light" is missing'),
        (line(30, "0.8,1.5,inf"), "line 30: .* is inf"),
        (line(30, "0.8,1.5,#DIV/0!"), 'line 30: .*"#DIV/0!", not a number'),
        (line(30, "0.8,1.5,1_0"), 'line 30: .*"1_0", not a number'),
        (line(121, "9.9,0,oops"), 'line 121: .*"oops"'),
        (line(30, "0.8,1.5,0,1"), "line 30: the row has 4 cells"),
        (line(2, "about -2,0,0.1"), 'line 2: the time "about -2" is not a number'),
        (lambda t: re.sub(r"-([\d.]+)", r"(\1)", t), r'line 2: the time "\(2.0\)"'),
        (lambda t: re.sub(r"(?m)^(-.*?),.*", r"\1,off?,OVLD", t), r'line 2: .*"off\?"'),
        (line(2, "#N/A,0,0.1"), "line 2: the time is not a number"),
        (line(30, "0.1,1.5,0.1"), "line 30: time goes back from 0.7 to 0.1 ms"),
        (line(30, ""), "line 31: time steps from 0.7 to 0.9 ms"),
        (lambda t: t[: t.rindex(",")], "line 121: .* cut off"),
        (lambda t: t.replace(".", ","), "line 1: the header names 3 columns"),
        (header(f"{HEADER}\ns,,nA"), 'has the unit "s" below it'),
        (lambda t: HEADER, "no table of numbers"),
        (lambda t: '{"t": [0, 1, 2],\n"I": [1, 2, 3]}', "is JSON"),
        (lambda t: "", "is empty"),
        (lambda t: t + "\0" * 99, "binary data or a damaged file"),
        (lambda t: t + "words\n" * 200, 'line 122: "words" is not a row of numbers'),
    ],
)
def test_damage_is_refused_at_its_line(plain, edit, message):
    with pytest.raises(InputError, match=f"cell.csv.*{message}"):
        read_recordings(plain(edit=edit))


def test_a_comma_that_may_mark_thousands_is_asked_about(save):
    path = save(
        "time_ms\tlight\tI", range(4), [0, 1, 1, 0], [998, "1,001", "1,250", 3], separator="\t"
    )
    with pytest.raises(InputError, match=r"read\.decimal"):
        read_recordings(path)
    for decimal, value in (("point", 1250), ("comma", 1.25)):
        assert read_recordings(path, ReadSettings(decimal=decimal))[0].output[2] == value


@pytest.mark.parametrize("limit", ["FILE_BYTES", "VALUES", "COLUMNS", "LINE_CHARACTERS"])
def test_a_table_past_a_limit_is_refused(plain, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(InputError, match="more than 2 "):
        read_recordings(plain())


def workbook(path, cell, sheets):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the cell"])
    for scale in range(1, sheets + 1):
        sheet = book.create_sheet(f"Day {scale}")
        for row in (["Cell 3"], [], [None, "Time\n(ms)", "Light", "I [nA]"]):
            sheet.append(row)
        for row in np.column_stack([cell.time, cell.light, scale * cell.current]).tolist():
            sheet.append([None, *row])
    book.save(path)
    return path


def test_a_workbook_reads_from_its_one_sheet_of_numbers(tmp_path, cell, assert_is_cell):
    assert_is_cell(read_recordings(workbook(tmp_path / "cell.xlsx", cell, 1)))


def test_a_workbook_may_hold_numbers_as_text_with_a_decimal_comma(tmp_path, cell, assert_is_cell):
    book = openpyxl.load_workbook(path := workbook(tmp_path / "cell.xlsx", cell, 1))
    for entry in book["Day 1"]["D"][3:]:
        entry.value = str(entry.value).replace(".", ",")
    book.save(path)
    assert_is_cell(read_recordings(path))


def test_several_sheets_are_asked_about(tmp_path, cell, assert_is_cell):
    path = workbook(tmp_path / "cell.xlsx", cell, 2)
    assert re.search(r'"Day 1", 3 "Day 2".*read\.sheet', inspect_recordings(path)["questions"][0])
    assert_is_cell(read_recordings(path, ReadSettings(sheet="day 2")), scale=2)
    assert len(read_recordings(path, ReadSettings(sheet="*"))) == 2
