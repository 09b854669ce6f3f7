"""Refuse an import of another module's underscored name. Ruff allows it within one package."""

import ast
import sys
from pathlib import Path

found = [
    f"{path}:{node.lineno}: {alias.name} is private to {node.module}"
    for path in sorted(Path("hmvp_jax").rglob("*.py"))
    for node in ast.walk(ast.parse(path.read_bytes()))
    if isinstance(node, ast.ImportFrom)
    for alias in node.names
    if alias.name.startswith("_") and not alias.name.endswith("__")
]
sys.exit("\n".join(found) or None)
