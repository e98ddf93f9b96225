"""The manual has each status, with the words of its warning and an example that gives it."""

import ast
import re
import warnings

import pytest
from manual.examples import ROOT, blocks_of

import jregen
from jregen import Status
from jregen.checks._precedence import PRECEDENCE

pytestmark = pytest.mark.usefixtures("unoptimised")

PAGE = (ROOT / "docs" / "statuses.md").read_text(encoding="utf-8")
SECTIONS = dict(re.findall(r"(?ms)^### `(\w+)`\n\n(.*?)(?=^##|\Z)", PAGE))
each_status = pytest.mark.parametrize("status", Status, ids=lambda status: status.name)


@pytest.fixture(scope="module")
def shared():
    namespace = {}
    exec(blocks_of(PAGE)[0].body, namespace)
    return namespace


def last_value(code, namespace):
    *statements, last = ast.parse(code).body
    exec(compile(ast.Module(statements, []), "statuses.md", "exec"), namespace)
    return eval(compile(ast.Expression(last.value), "statuses.md", "eval"), namespace)


def test_the_page_runs_from_the_gravest_down():
    assert list(SECTIONS) == [status.name for status in (Status.OK, *PRECEDENCE)]


@each_status
def test_the_page_has_the_meaning_and_the_remedy_of_the_message(status):
    words = " ".join(SECTIONS[status.name].partition("\n\n")[0].split())
    parts = words.split(" **What to do:** ")
    assert " ".join(parts) == status.message
    assert len(parts) == (1 if status == Status.OK else 2)


@each_status
def test_the_example_gives_the_status(status, shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (example,) = blocks_of(SECTIONS[status.name])
    is_direct = not example.body.startswith("jax.jit")
    if status.is_fault and is_direct:
        with pytest.raises(ValueError, match=re.escape(status.message)):
            last_value(example.body, shared)
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = last_value(example.body, shared)
    assert (result.status == status).all()
    told = [str(x.message) for x in caught if x.category is jregen.ReliabilityWarning]
    if status == Status.OK or not is_direct:
        assert not told
    else:
        assert told[-1].startswith(status.message)
        assert told[-1].endswith(f"Status: {status.name}.")
