import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
MAY_IMPORT = {
    "captures": set(),
    "drivers": {"captures"},
    "receiver": {"captures"},
    "calibration": {"captures", "drivers", "receiver"},
    "testbed": {"calibration", "captures", "drivers", "receiver"},
}


def imported_packages(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level == 0:
            yield node.module.partition(".")[0]


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_follow_the_arrows(package):
    forbidden = MAY_IMPORT.keys() - MAY_IMPORT[package] - {package}
    sources = list((ROOT / package).rglob("*.py"))

    assert sources
    assert [(path, name) for path in sources for name in imported_packages(path) if name in forbidden] == []
