"""However a case file was saved, it gives the same tables or a message with the cause."""

import os
import re

import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

from femfg.case.text import MAX_BYTES, read_toml
from femfg.errors import InputError

CASE = """# Größe – “a note”
[model]
flow = "self"  # it's "the" flow
box = [[-1.5, 2e-3]]
shape = { kind = 'sech2', on = true }
"""
TABLES = {"model": {"flow": "self", "box": [[-1.5, 2e-3]], "shape": {"kind": "sech2", "on": True}}}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "case.toml"

    def read(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_toml(path)

    return read


@settings(max_examples=200)
@given(
    encoding=st.sampled_from(["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]),
    mark=st.sampled_from(["", "\ufeff", "\ufeff\ufeff"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
    space=st.sampled_from(" \t\u00a0\u202f\u3000"),
    quotes=st.sampled_from(['"self"', "“self”", "„self“", "‘self’", "«self»"]),
    minus=st.sampled_from("-−–"),
    truth=st.sampled_from(["true", "True", "TRUE"]),
    last=st.sampled_from(["", "\x1a"]),
    padding=st.sampled_from([b"", b"\x1a", b"\0" * 7]),
)
def test_same_tables(read, encoding, mark, line_end, space, quotes, minus, truth, last, padding):
    text = CASE
    for old, new in {"\n": line_end, " ": space, '"self"': quotes, "-": minus}.items():
        text = text.replace(old, new)
    assert read((mark + text.replace("true", truth) + last).encode(encoding) + padding) == TABLES


@given(st.binary().map(lambda data: re.sub(rb"[\0\r\n\xe2]", b"", data)))
def test_a_comment_may_be_in_any_code_page(read, comment):
    assert read(CASE.encode("cp1252") + b"a = 1 #" + comment + b"\n")["model"]["a"] == 1


TEXTS = st.text(alphabet="aT #\"'\\\n=“”’−\u00a0é", max_size=8) | st.just("True")
VALUES = st.recursive(
    TEXTS | st.booleans() | st.integers() | st.floats(allow_nan=False),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXTS.map("k{}".format), inner),
    max_leaves=6,
)


@settings(max_examples=150)
@given(st.dictionaries(TEXTS.map("k{}".format), VALUES, max_size=3), st.booleans())
def test_valid_toml_is_left_alone(read, tables, multiline):
    assert read(tomli_w.dumps(tables, multiline_strings=multiline)) == tables


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (r'"meshes\new\torus.msh"', "meshes/new/torus.msh"),
        (r'"meshes\\disc.msh"', "meshes/disc.msh"),
        (r"'..\disc.msh'", "../disc.msh"),
        (r"“C:\Users\u\disc.xdmf”", "C:/Users/u/disc.xdmf"),
        (r'"a\\caf\u00e9.msh"', "a/café.msh"),
        (r'"x +\n2.e3"', "x +\n2.e3"),
    ],
)
def test_windows_paths(read, written, meant):
    assert read(f"mesh = {written}") == {"mesh": meant}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('\r\rmesh = "é.msh"'.encode("cp1252"), "line 3: bytes that are not UTF-8"),
        (b"a = 1\n" + "b = 2\n".encode("utf-16"), "line 2: a NUL byte"),
        ("a = 1\n".encode("utf-16") + b"\x00\xd8a\x00", "line 2: damaged UTF-16"),
        ("# note\u2028a = 1", "line 1: a Unicode line separator"),
        ("a = 1\r\nb = 0,5", "line 2.*decimal point"),
        ("a = .5", "line 1.*digit on each side"),
        ("flow = self", "need quotes"),
        ("a = 2*pi", "need quotes"),
        ('a = "self\nb = 1', "line 1.*quote is not closed"),
        ("a = [1,\n2\n\n", "line 2.*ends inside a bracket"),
        ("a = 1\na = 2", "line 2.*once"),
        ("a ＝ 1", "FULLWIDTH EQUALS SIGN"),
        ('a = "my\\folder\\"', "with / in place"),
        ("a = " + "[" * 5000, "nested too deeply"),
        ("a = " + "1" * 5000, "too many digits"),
        (b"{\\rtf1 a = 1}", "rich text"),
        (b"\x7fELF\x02\x01\0\0\x03", "binary"),
        (b"\0" * 100, "binary"),
        (b"#" * (MAX_BYTES + 1), "too large"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_faults_are_named(read, content, words):
    with pytest.raises(InputError, match=rf"case\.toml.*{words}"):
        read(content)


def test_what_is_not_a_file(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_toml(tmp_path / "absent.toml")
    with pytest.raises(InputError, match="a folder"):
        read_toml(tmp_path)
    os.mkfifo(tmp_path / "pipe")
    assert read_toml(tmp_path / "pipe") == {}


@settings(max_examples=200)
@given(st.binary(max_size=6), st.integers(0, 130), st.sampled_from(["utf-8", "utf-16"]))
def test_damage_gives_tables_or_an_input_error(read, noise, position, encoding):
    data = CASE.encode(encoding)
    try:
        assert isinstance(read(data[:position] + noise + data[position + 2 :]), dict)
    except InputError as error:
        assert "case.toml" in str(error)
        assert str(error).isprintable()
