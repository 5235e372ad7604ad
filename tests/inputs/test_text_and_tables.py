import codecs
import csv
import io
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from boldscout import InputError, StudyWarning
from boldscout.inputs import limits
from boldscout.inputs.conditions import Labeller
from boldscout.inputs.events import RunEvents, read_rows
from boldscout.inputs.participants import read_participants
from boldscout.inputs.request import Request
from boldscout.inputs.tables import read_table
from boldscout.inputs.text import read_json
from tests.inputs.builders import EVENTS, PARSED, write

pytestmark = pytest.mark.filterwarnings("error::boldscout.errors.StudyWarning")

HEADER, *ROWS = EVENTS.splitlines(keepends=True)


def quoted(text, delimiter):
    out = io.StringIO()
    rows = [line.split("\t") for line in text.splitlines()]
    csv.writer(out, delimiter=delimiter, quoting=csv.QUOTE_ALL).writerows(rows)
    return out.getvalue()


def events_in(folder, content):
    table = read_table(write(folder / "events.tsv", content), key="onset")
    labels = Labeller("a", ["trial_type"], [], Request()).labels(table)
    return RunEvents(read_rows(table, labels)).events


FORMS = {
    "byte-order mark": codecs.BOM_UTF8 + EVENTS.encode(),
    "UTF-16": EVENTS.encode("utf-16"),
    "UTF-16 without a mark": EVENTS.encode("utf-16-be"),
    "UTF-32": EVENTS.encode("utf-32"),
    "CRLF": EVENTS.replace("\n", "\r\n"),
    "CR": EVENTS.replace("\n", "\r"),
    "blank rows": "\n" + EVENTS.replace("\n", "\n\t\t\n\n"),
    "stray spaces": EVENTS.replace("\t", " \t\xa0").replace("\n", " \n "),
    "trailing tabs": EVENTS.replace("\n", "\t\t\n"),
    "quotes": quoted(EVENTS, "\t"),
    "spaces around quotes": quoted(EVENTS, ",").replace(",", " , "),
    "Onset": HEADER.title() + "".join(ROWS),
    "ONSET": HEADER.upper() + "".join(ROWS),
    "commas": EVENTS.replace("\t", ","),
    "semicolons": EVENTS.replace("\t", ";"),
    "aligned by spaces": EVENTS.replace("\t", "   "),
    "decimal commas": EVENTS.replace(".", ","),
    "semicolons and decimal commas": "sep=;\n" + EVENTS.replace(".", ",").replace("\t", ";"),
    "commas and quoted decimal commas": quoted(EVENTS.replace(".", ","), ","),
    "title": "Run 1; onset in seconds, from the trigger\n\n" + EVENTS,
    "title that is a column's name": "Onset\n" + EVENTS,
    "repeated header": HEADER + ROWS[0] + HEADER + "".join(ROWS[1:]),
    "unsorted": HEADER + "".join(reversed(ROWS)),
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_give_the_same_events(tmp_path, form):
    assert events_in(tmp_path, FORMS[form]) == PARSED


def test_a_windows_code_page_is_read_and_announced(tmp_path):
    text = EVENTS.replace("face", "Gesichter ä €")
    with pytest.warns(StudyWarning, match="Windows-1252"):
        assert events_in(tmp_path, text.encode("cp1252")) == events_in(tmp_path, text)


def test_decomposed_accents_name_the_same_condition(tmp_path):
    text = unicodedata.normalize("NFD", EVENTS.replace("face", "ä"))
    assert events_in(tmp_path, text)[0].condition == "ä"


def test_stray_quotes_swallow_no_row(tmp_path):
    events = events_in(tmp_path, HEADER + '1\t1\t"a\n2\t1\tb\n3\t1\tc"\n')
    assert [event.condition for event in events] == ['"a', "b", 'c"']


@given(
    names=st.lists(st.text('ab1ä顔,;"|<=/-', min_size=1), min_size=1, max_size=4),
    delimiter=st.sampled_from("\t;,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_names_survive_a_spreadsheet(tmp_path_factory, names, delimiter, encoding):
    out = io.StringIO()
    rows = [HEADER.split(), *([i, 0.5, name] for i, name in enumerate(names))]
    csv.writer(out, delimiter=delimiter).writerows(rows)
    events = events_in(tmp_path_factory.getbasetemp(), out.getvalue().encode(encoding))
    assert [event.condition for event in events] == names


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        (b"PK\x03\x04\0\0\x08\xff" + b"sheet" * 20, "not a text file"),
        (EVENTS.encode("utf-16")[:-1], "cut short"),
        ("".join(ROWS), "no column named 'onset'"),
        (HEADER + "00:12\t1\tface\n", "line 2 has '00:12' as its onset"),
        (HEADER + "inf\t1\tface\n", "line 2 has 'inf'"),
        (HEADER + "1\t-1\tface\n", "line 2 has a negative duration"),
        ("onset,duration,trial_type\n2,5,1,face\n", "line 2 has 4 fields"),
        (HEADER + "12.5\t1\ta\n1,204\t1\tb\n", "line 3 has '1,204'.*thousands"),
        (HEADER + "12\t1\ta\n1,204\t1\tb\n", "line 3 has '1,204'.*thousands"),
        (HEADER + "12,5\t1\ta\n13,5\t1\ta\n1.204\t1\tb\n", "line 4 has '1.204'.*thousands"),
        (HEADER + "12,5\t1\ta\n1.204\t1\tb\n", "line 3 has '1.204'.*thousands"),
        ("onset\tonset\tduration\ttrial_type\n1\t2\t1\ta\n", "two columns named 'onset'"),
    ],
)
def test_a_table_with_no_safe_reading_is_refused_with_the_cause(tmp_path, content, words):
    with pytest.raises(InputError, match=f"events.tsv: .*{words}"):
        events_in(tmp_path, content)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_json_in_any_encoding(tmp_path, encoding):
    path = write(tmp_path / "a.json", '{\r\n"Name": "Étude"}\r\n'.encode(encoding))
    assert read_json(path) == {"Name": "Étude"}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('{\n"a": 1,\n}', "not valid JSON at line"),
        ("{“a”: 1}", "straight double quotes"),
        ('{"a": 1, "a": 2}', "a twice"),
        ("[1]", "no JSON object"),
        ("", "empty"),
    ],
)
def test_broken_json_is_refused_with_the_cause(tmp_path, content, words):
    with pytest.raises(InputError, match=f"a.json: .*{words}"):
        read_json(write(tmp_path / "a.json", content))


def test_text_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TEXT_BYTES", 10)
    with pytest.raises(InputError, match="the limit is 10"):
        events_in(tmp_path, EVENTS)


def test_participants(tmp_path):
    path = write(tmp_path / "p.tsv", "Participant ID;site;age\r\nsub-01;NA;n/a\r\n02;b;30\r\n")
    assert read_participants(path) == {"01": {"site": "NA"}, "02": {"site": "b", "age": "30"}}
    with pytest.warns(StudyWarning, match="two rows for sub-01"):
        assert not read_participants(write(path, "participant_id\tsite\nsub-01\ta\nsub-01\tb\n"))
