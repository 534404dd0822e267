"""Holds the source to docs/architecture.md."""

import ast
import graphlib
from pathlib import Path

ROOT = Path(__file__).parent.parent
LAYERS = ["cli", "viewer", "integrators", "train", "cache", "transport", "nn", "scenes", "base"]
FILES = [path.relative_to(ROOT) for layer in LAYERS for path in (ROOT / layer).rglob("*.py")]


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
        elif parts[0] == "neural_radiosity":
            base = Path(*([] if set(parts[1:2]) & set(LAYERS) else ["integrators"]), *parts[1:])
        else:
            continue
        for alias in node.names:
            candidates = base / f"{alias.name}.py", base.with_suffix(".py"), base / "__init__.py"
            yield next(each for each in candidates if each in FILES)


def test_imports_only_go_down_the_layers():
    for path in FILES:
        for target in imported_files(path):
            assert LAYERS.index(target.parts[0]) >= LAYERS.index(path.parts[0]), (path, target)


def test_no_module_is_part_of_a_cycle():
    graph = {path: set(imported_files(path)) for path in FILES}
    assert Path("transport/context.py") in graph[Path("train/caustics/builder.py")]
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(FILES)


def test_the_wheel_holds_every_folder():
    packages = (ROOT / "pyproject.toml").read_text()
    for folder in {path.parent for path in FILES}:
        name = ".".join(["neural_radiosity", *folder.parts]).replace(".integrators", "")
        assert f'    "{name}",' in packages
