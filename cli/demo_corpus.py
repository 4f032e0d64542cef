"""The demo's corpus: real text that every Python installation holds."""

import ast
import sysconfig
import warnings
from collections.abc import Iterator
from pathlib import Path

from mico_os.records import Json

_LEFT_OUT = {"site-packages", "dist-packages", "test", "tests", "idle_test", "encodings", "lib2to3", "pydoc_data"}
_MIN_WORDS = 4


def standard_library_docstrings() -> Iterator[Json]:
    """The files are parsed, never imported."""
    root = Path(sysconfig.get_path("stdlib"))
    seen: set[str] = set()
    for path in _sources(root):
        module = ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                tree = ast.parse(path.read_bytes())
        except (OSError, SyntaxError, ValueError):
            continue
        for name, text in _docstrings(tree, module):
            if name not in seen and len(text.split()) >= _MIN_WORDS:
                seen.add(name)
                yield {"id": name, "text": text, "module": module.partition(".")[0]}


def _sources(folder: Path) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if path.suffix == ".py":
            yield path
        elif path.is_dir() and path.name not in _LEFT_OUT:
            yield from _sources(path)


def _docstrings(
    node: ast.Module | ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef, name: str
) -> Iterator[tuple[str, str]]:
    yield name, ast.get_docstring(node) or ""
    if isinstance(node, ast.Module | ast.ClassDef):
        for child in node.body:
            if isinstance(child, ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef):
                yield from _docstrings(child, f"{name}.{child.name}")
