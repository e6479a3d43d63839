"""Rules of the design that no import contract can state."""

import ast
import re
from pathlib import Path

import jaxrisk


def test_objects_keep_out_of_each_others_private_names():
    def is_own(owner):
        return getattr(getattr(owner, "func", owner), "id", None) in ("self", "cls", "super")

    reaches = [
        f"{path.name}:{node.lineno} {node.attr}"
        for path in Path(jaxrisk.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr) and not is_own(node.value)
    ]
    assert len(reaches) <= 40, reaches
