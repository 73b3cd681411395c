"""Built-in venues use only what a plug-in may use."""

import ast
import inspect
from pathlib import Path

import pytest

from booktape import venues
from booktape.venues import kit

MODULES = sorted(path for path in Path(venues.__file__).parent.glob("*.py") if path.stem != "__init__")
FAMILIES = {"peatio": "booktape.venues.openware"}
"""The sibling that a venue may import, because they speak dialects of one protocol."""


def forbidden_imports(source, sibling=None):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name.startswith("booktape"))
        elif isinstance(node, ast.ImportFrom):
            if node.module == kit.__name__:
                yield from (alias.name for alias in node.names if alias.name not in kit.__all__)
            elif node.level or (node.module.startswith("booktape") and node.module != sibling):
                yield node.module


def test_every_built_in_venue_is_among_the_modules_checked():
    assert {Path(inspect.getfile(type(venue))) for venue in venues.built_in_venues()} <= set(MODULES)


@pytest.mark.parametrize("module", MODULES, ids=lambda path: path.stem)
def test_a_built_in_venue_imports_only_the_kits_public_names(module):
    assert list(forbidden_imports(module.read_text(), FAMILIES.get(module.stem))) == []


@pytest.mark.parametrize(
    "line",
    [
        "from booktape.venues.kit import decoding",
        "from booktape.venues.kit.venue import Venue",
        "from booktape.venues.okx import Okx",
        "from booktape_book.events import Reason",
        "from . import okx",
        "def late():\n    import booktape_storage",
    ],
)
def test_other_imports_of_ours_are_noticed(line):
    assert list(forbidden_imports(line))


@pytest.mark.parametrize("module", MODULES, ids=lambda path: path.stem)
def test_a_built_in_venue_links_its_specification(module):
    assert "https://" in ast.get_docstring(ast.parse(module.read_text()))
