"""Programs are written against the names in surface.txt, so each must keep working."""

import inspect
import re
from pathlib import Path

import pytest

import tilewatch
from kit.surface import surface

ROOT = Path(__file__).parents[1]
PINNED = (ROOT / "tests/surface.txt").read_text().splitlines()


def test_nothing_public_has_gone_or_changed(tmp_path):
    now = set(surface(tmp_path))
    # A parameter that had to be given may gain a default: every call that worked still does.
    now |= {line.partition("=")[0] for line in now if line.startswith("library ")}
    now |= {f"{line} (required)" for line in now if line.startswith("command ")}
    assert set(PINNED) - now == set()


def test_nothing_has_become_public_by_accident(tmp_path):
    assert set(surface(tmp_path)) - set(PINNED) == set(), "if these are meant, add them to tests/surface.txt"


@pytest.mark.parametrize(
    ("pattern", "page"),
    [
        (r"library (\w+)", "library"),
        (r"command (\w+)", "outputs"),
        (r"config (?:\S*\.)?(\w+)", "configuration"),
        (r"route (/[\w/]*)", "dashboard"),
        (r"metric tilewatch_(\w+)", "dashboard"),
    ],
)
def test_the_manual_names_it_all(pattern, page):
    code = " ".join(re.findall(r"`[^`\n]+`", (ROOT / f"docs/{page}.md").read_text()))
    names = {found[1] for line in PINNED if (found := re.match(pattern, line))}
    assert names
    assert {name for name in names if not re.search(rf"(?<!\w){name}(?![a-z_])", code)} == set()


@pytest.mark.parametrize("name", [name for name in tilewatch.__all__ if name.islower()])
def test_a_public_call_describes_each_parameter_and_its_result(name):
    call = getattr(tilewatch, name)
    described = re.findall(r"^    (\w+): ", inspect.getdoc(call).partition("Returns:")[0], re.MULTILINE)
    assert described == list(inspect.signature(call).parameters)
    assert "Returns:" in call.__doc__
