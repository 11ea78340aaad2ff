"""The rules of the source tree that import-linter cannot state."""

import ast
import importlib
from collections import Counter

import pytest
from data import ROOT

from nmefld_xr.dynamics.kernel._kernel import source_files

PACKAGE = ROOT / "src" / "nmefld_xr"
FILES = sorted(PACKAGE.rglob("*.py"))
FOLDERS = [path.parent for path in FILES if path.name == "__init__.py"]


def dotted(folder):
    return ".".join(folder.relative_to(PACKAGE.parent).parts)


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from ((node.module or "", alias.name) for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from ((alias.name, "") for alias in node.names)


@pytest.mark.parametrize("folder", FOLDERS, ids=dotted)
def test_a_folder_uses_only_what_others_list(folder):
    for path in folder.glob("*.py"):
        for module, name in imports(path):
            if module.startswith("nmefld_xr.") and dotted(folder) != module:
                parent, _, last = module.rpartition(".")
                place = PACKAGE.parent.joinpath(*module.split("."))
                if last.startswith("_"):
                    assert parent == dotted(folder), f"{path.name} reaches into {module}"
                elif place.is_dir() and not (place / name).is_dir():
                    assert name in importlib.import_module(module).__all__, (path.name, name)


@pytest.mark.parametrize("folder", FOLDERS, ids=dotted)
def test_a_folder_is_small_and_says_what_it_is_for(folder):
    assert len(list(folder.glob("*.py"))) <= 15
    assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text("utf-8")))


def test_no_two_files_share_a_name():
    """The schema's files are exempt, since each is named after the stage that it declares."""
    names = Counter(path.name for path in FILES if "schema" not in path.parts)
    assert [name for name, count in names.items() if count > 1] == ["__init__.py"]


def test_the_compile_cache_covers_every_file_that_emits_code():
    emitting = {
        path
        for path in FILES
        for module, name in imports(path)
        if module.startswith("llvmlite") or name in ("Code", "intrinsic")
    }
    assert emitting
    assert emitting <= {path.resolve() for path in source_files()}
