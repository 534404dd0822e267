"""Holds the source to docs/architecture.md."""

import ast
import graphlib
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
TABLE = (ROOT / "docs" / "architecture.md").read_text()
# From the top layer down, as the page lists them.
FOLDERS = [Path(name) for name in re.findall(r"^\| `([a-z/]+)/` \|", TABLE, re.M)]
NOT_SOURCE = {"tests", "benchmarks", "examples", "build"}
FILES = [
    path.relative_to(ROOT)
    for folder in ROOT.glob("[a-z]*/")
    if folder.name not in NOT_SOURCE
    for path in folder.rglob("*.py")
]
FACADE = Path("integrators/__init__.py")  # the package's public names, from several layers


def imported_files(path):
    """The package's own files that the module at ``path`` imports."""
    for node in ast.walk(ast.parse((ROOT / path).read_text())):
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("neural_radiosity") for alias in node.names), path
        if not isinstance(node, ast.ImportFrom):
            continue
        parts = (node.module or "").split(".")
        if node.level:
            base = path.parents[node.level - 1].joinpath(*parts)
        elif parts[0] != "neural_radiosity":
            continue
        elif len(parts) > 1 and Path(parts[1]) in FOLDERS:
            base = Path(*parts[1:])
        else:
            base = Path("integrators", *parts[1:])
        for alias in node.names:
            candidates = base / f"{alias.name}.py", base.with_suffix(".py"), base / "__init__.py"
            yield next(each for each in candidates if each in FILES)


def test_the_page_lists_every_folder():
    assert set(FOLDERS) == {path.parent for path in FILES}


def test_imports_only_go_down_the_layers():
    def layer(path):
        return FOLDERS.index(Path(path.parts[0]))

    for path in set(FILES) - {FACADE}:
        for target in imported_files(path):
            assert layer(target) >= layer(path), (path, target)
            assert target != FACADE or path.parts[0] == "cli", path


def test_no_module_is_part_of_a_cycle():
    graph = {path: set(imported_files(path)) for path in FILES}
    assert Path("transport/context.py") in graph[Path("caustics/builder.py")]
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(FILES)


def test_the_wheel_holds_every_folder():
    packages = (ROOT / "pyproject.toml").read_text()
    for folder in FOLDERS:
        name = ".".join(["neural_radiosity", *folder.parts]).replace(".integrators", "")
        assert f'    "{name}",' in packages


def test_no_two_classes_share_a_name():
    sources = ((ROOT / path).read_text() for path in FILES)
    names = [name for source in sources for name in re.findall(r"^class (\w+)", source, re.M)]
    assert sorted(name for name in set(names) if names.count(name) > 1) == []


def test_only_one_module_reaches_into_the_libraries():
    private = r"\b(dr|mi)\.detail\b|_buffer\(\)|TraversalCallback|sys\.modules|\.state\[|\._step\b"
    reaching = [path.name for path in FILES if re.search(private, (ROOT / path).read_text())]
    assert reaching == ["internals.py"]
