"""The reference page lists exactly the finding codes that the source uses."""

import ast
import re
from pathlib import Path

import claimcast as cc

PAGE = Path(__file__).parents[1] / "docs" / "reference" / "findings.md"
SOURCES = {path: ast.parse(path.read_text("utf-8")) for path in Path(cc.__file__).parent.rglob("*.py")}
CODE = re.compile(r"[a-z][a-z0-9]*(?:-[a-z0-9]+)+")


def read_documented_codes():
    code_tables = PAGE.read_text("utf-8").partition("\n## ")[2]
    first_cells = re.findall(r"^\| (`.*?`) \|", code_tables, flags=re.MULTILINE)
    return [code for cell in first_cells for code in re.findall(r"`(.*?)`", cell)]


def iter_nodes(node_type):
    return (node for tree in SOURCES.values() for node in ast.walk(tree) if isinstance(node, node_type))


def test_every_code_is_documented():
    codes = {
        call.args[0].value
        for call in iter_nodes(ast.Call)
        if ast.unparse(call.func) == "Finding" and call.args and isinstance(call.args[0], ast.Constant)
    }
    assert len(codes) > 100
    assert sorted(codes - set(read_documented_codes())) == []


def test_every_documented_code_is_used_and_appears_once():
    codes = read_documented_codes()
    literals = {node.value for node in iter_nodes(ast.Constant)}
    assert [code for code in codes if code not in literals or not CODE.fullmatch(code)] == []
    assert [code for code in codes if codes.count(code) > 1] == []
