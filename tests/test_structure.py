"""What keeps the code base easy to find one's way in. import-linter checks the layers."""

import ast
from collections import defaultdict

from support.commands import PROJECT

PACKAGES = [
    PROJECT / path for path in ("book/booktape_book", "storage/booktape_storage", "recorder/booktape")
]


def test_no_two_classes_have_one_name():
    modules = defaultdict(list)
    for path in (path for package in PACKAGES for path in package.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ClassDef):
                modules[node.name.lstrip("_")].append(str(path.relative_to(PROJECT)))

    assert len(modules) > 100
    assert {name: paths for name, paths in modules.items() if len(paths) > 1} == {}


def test_the_architecture_page_names_every_folder():
    page = (PROJECT / "docs/explanation/architecture.md").read_text()
    folders = {path.parent.name for package in PACKAGES for path in package.rglob("*.py")}

    assert "pipeline" in folders
    assert [folder for folder in sorted(folders) if f"{folder}/`" not in page] == []
