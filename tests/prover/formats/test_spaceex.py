"""SpaceEx models, all written for these tests."""

import tomllib
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dcopt import InputError
from dcopt_bc import System, convert, prove
from dcopt_bc.api.system import automaton_of
from dcopt_bc.kernel.check import is_same_problem

# A pump fills a tank for two seconds, at a rate from 1 to 2, with an input of up to 0.5 beside it.
MODEL = """<?xml version="1.0" encoding="iso-8859-1"?>
<sspaceex xmlns="http://www-verimag.imag.fr/xml-namespaces/sspaceex" version="0.2">
  <component id="tank">
    <note>Füllstand</note>
    <param name="h" type="real" dynamics="any"/>
    <param name="extra" type="real" dynamics="any"/>
    <param name="u" type="real" dynamics="any" controlled="false"/>
    <param name="halt" type="label"/>
    <location id="1" name="open">
      <invariant>0 &lt;= u &lt;= 0.5</invariant>
      <flow>1 &lt;= h' &amp; h' &lt;= 2 &amp; extra' == u</flow>
    </location>
    <location id="2" name="shut"><flow>h' == 0 &amp; extra' == 0</flow></location>
    <location id="3" name="broken"><flow>h' == 9 &amp; extra' == 0</flow></location>
    <transition source="1" target="2">
      <label>halt</label>
      <assignment>h := h + extra</assignment>
    </transition>
  </component>
  <component id="timer">
    <param name="t" type="real" local="true" dynamics="any"/>
    <param name="limit" type="real" dynamics="const"/>
    <param name="ring" type="label"/>
    <location id="1" name="on"><invariant>t &lt;= limit</invariant><flow>t' == 1</flow></location>
    <location id="2" name="off"><flow>t' == 0</flow></location>
    <transition source="1" target="2"><label>ring</label><guard>t &gt;= limit</guard></transition>
  </component>
  <component id="plant">
    <param name="level" type="real" dynamics="any"/>
    <param name="extra" type="real" dynamics="any"/>
    <param name="u" type="real" dynamics="any"/>
    <param name="stop" type="label"/>
    <bind component="tank" as="a">
      <map key="h">level</map><map key="extra">extra</map><map key="u">u</map><map key="halt">stop</map>
    </bind>
    <bind component="timer" as="b"><map key="limit">2</map><map key="ring">stop</map></bind>
  </component>
</sspaceex>
"""
SETTINGS = """system = plant
initially = "level == 0 & extra == 0 & b.t == 0 & loc(a) == open & loc(b) == on"
forbidden = "{}"
time-horizon = 0.1  # For one flow only.
"""


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("spaceex") / "pump.xml"

    def save(model=MODEL, forbidden="level >= 5.1", settings=SETTINGS, encoding="utf-8"):
        path.write_bytes(model.encode(encoding))
        path.with_suffix(".cfg").write_bytes(settings.replace("{}", forbidden).encode(encoding))
        return path

    return save


@pytest.mark.parametrize(
    ("forbidden", "verdict"),
    [
        ("level >= 5.1", "safe"),
        ("level >= 4.9", "unsafe"),
        ("level >= 4.1 & loc(a) == open", "safe"),
        ("level <= 1.9 & loc(a) == shut", "safe"),
        ("level >= 9 || level <= 2.1 & loc(b) != on", "unsafe"),
    ],
)
def test_the_level_ends_between_2_and_5(saved, forbidden, verdict):
    assert prove(saved(forbidden=forbidden), time_limit=20).verdict == verdict


def test_only_a_horizon_that_is_asked_for_applies(saved):
    assert prove(System.load(saved(forbidden="level >= 4.9"), horizon=1.5)).verdict == "safe"


def test_only_the_reachable_locations_are_composed(saved, tmp_path):
    (tmp_path / "pump.toml").write_text(text := convert(saved()))
    assert list(tomllib.loads(text)["modes"]) == ["open-on", "shut-off"]
    assert is_same_problem(
        *(automaton_of(System.load(p)) for p in (tmp_path / "pump.toml", saved()))
    )
    apart = MODEL.replace('<map key="ring">stop</map>', "")
    assert len(tomllib.loads(convert(saved(apart)))["modes"]) == 4


@pytest.mark.parametrize("spelling", ["h' == h + extra", "h = h + extra"])
def test_each_spelling_of_an_assignment(saved, spelling):
    assert convert(saved(MODEL.replace("h := h + extra", spelling))) == convert(saved())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_model_as_people_save_it(saved, encoding):
    model, settings = (text.replace("\n", "\r\n") for text in (MODEL, SETTINGS))
    assert convert(saved(model, settings=settings, encoding=encoding)) == convert(saved())


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("h := h + extra", "h' &gt;= h", "line 17: an assignment"),
        ("h := h + extra", "h := u", "the input `u` is tested or stored"),
        ("extra' == u", "extra' == erf(u)", "line 11: `erf` is not supported"),
        ("extra' == u", "extra' == w", "line 11: `w` is no parameter"),
        ("1 &lt;= h' &amp; ", "", "needs a bound on each side"),
        ("h' &lt;= 2", "h' &lt;= extra'", "about one derivative"),
        ("h' == 0 &amp; ", "", "`level` has no flow"),
        ('target="2">\n', 'target="2" asap="true">\n', "line 15: an urgent transition"),
        ('target="2">\n', 'target="7">\n', "is no location"),
        ('component="timer"', 'component="plant"', "binds itself"),
        ('key="limit"', 'key="limt"', "no parameter `limt`"),
        ("</sspaceex>", "", "not valid XML"),
        ("</sspaceex>", "</sspaceex>" + " " * 2_000_000, "limit"),
    ],
    ids=lambda text: text[:20],
)
def test_a_refusal_has_its_cause(saved, old, new, cause):
    assert old in MODEL
    with pytest.raises(InputError, match=cause):
        System.load(saved(MODEL.replace(old, new)))


def test_entities_are_not_read(saved, tmp_path):
    (own := tmp_path / "value.txt").write_text("31415")
    for entity in ('"31415"', f'SYSTEM "{own.as_uri()}"'):
        model = MODEL.replace("<sspaceex", f"<!DOCTYPE sspaceex [<!ENTITY v {entity}>]><sspaceex")
        with pytest.raises(InputError, match="DOCTYPE"):
            System.load(saved(model.replace(">2</map>", ">&v;</map>")))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("system = plant", "lacks `initially`"),
        (SETTINGS.replace("== open", "== opn"), "line 2.*did you mean `open`"),
        (SETTINGS.replace("level", "lvel"), "line 2.*did you mean `level`"),
        (SETTINGS + 'forbidden = "level > 0"', "line 5.*given twice"),
    ],
    ids=range(4),
)
def test_wrong_settings_are_named(saved, settings, cause):
    with pytest.raises(InputError, match=f"pump.cfg.*{cause}"):
        System.load(saved(settings=settings))


def test_a_key_in_capitals_is_not_passed_over(saved):
    assert convert(saved(settings=SETTINGS.replace("forbidden", "Forbidden"))) == convert(saved())


def test_the_settings_may_be_elsewhere(saved, tmp_path):
    (path := saved()).with_suffix(".cfg").rename(other := tmp_path / "other.cfg")
    with pytest.raises(InputError, match=r"there is no .*pump\.cfg"):
        System.load(path)
    assert "level" in System.load(path, config=other).variables


PARTS = MODEL.replace(">", ">\0").replace("<", "\0<").replace('"', '\0"\0').split("\0")
WORDS = st.sampled_from(
    ["", "1", "h", "u'", "t := ", "loc(a)", "true", "h == h'", "halt", "tank", "&amp;"]
)


@settings(max_examples=300)
@given(
    st.integers(0, len(PARTS) - 1),
    WORDS,
    st.integers(0, len(SETTINGS)),
    st.text('=&|()"\n .a1', max_size=2),
)
def test_a_damaged_model_is_read_or_refused(saved, part, word, place, text):
    model = "".join([*PARTS[:part], word, *PARTS[part + 1 :]])
    for own in ({"model": model}, {"settings": SETTINGS[:place] + text + SETTINGS[place + 2 :]}):
        with suppress(InputError):
            assert System.load(saved(**own)).variables
