"""A program written against a released name, argument, status code or flag keeps working."""

import json
import pathlib

import pytest
from released import surface

import jregen

FILES = sorted((pathlib.Path(__file__).parent / "data").glob("surface*.json"))
OPTIONAL = ("VAR_POSITIONAL", "VAR_KEYWORD")


@pytest.fixture(params=FILES, ids=lambda file: file.stem)
def released(request):
    return json.loads(request.param.read_text())


def breaks(old, new):
    """The parameters by which a call that suited the old signature could fail or change."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        new_place, new_kind, new_default = now.pop(name, (None, None, None))
        moved = kind.startswith("POSITIONAL") and new_place != place
        narrowed = new_kind not in (kind, "POSITIONAL_OR_KEYWORD")
        if moved or narrowed or default not in (None, new_default):
            yield name
    yield from (x for x, (_, kind, default) in now.items() if not (default or kind in OPTIONAL))


def test_every_name_keeps_its_arguments(released):
    now = surface.names()
    assert [name for name in released["names"] if name not in now] == []
    calls = {name: old for name, old in released["names"].items() if old is not None}
    broken = {name: list(breaks(old, now[name])) for name, old in calls.items()}
    assert {name: found for name, found in broken.items() if found} == {}


def test_a_changed_signature_is_noticed():
    def signature(text):
        return surface.parameters(eval(f"lambda {text}: 0"))

    old = signature("a, b=1, *, c=2")
    assert not list(breaks(old, signature("a=0, b=1, d=3, *, c=2, e=4")))
    for text in ("b, a=1, *, c=2", "a, b=2, *, c=2", "a, *, b=1, c=2", "a, b=1, *, c=2, d"):
        assert list(breaks(old, signature(text))), text


def test_every_status_keeps_its_number(released):
    assert {name: jregen.Status[name] for name in released["statuses"]} == released["statuses"]


def test_every_flag_keeps_its_meaning(released):
    now = surface.flags()
    for flag, old in released["flags"].items():
        new = now[flag]
        assert new["takes_value"] == old["takes_value"], flag
        assert new["required"] <= old["required"], flag
        assert not new["choices"] or set(new["choices"]) >= set(old["choices"]), flag
        assert old["default"] in (None, new["default"]), flag
