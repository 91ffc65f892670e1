"""Mechanical changes to the replication, log, recovery and lease code."""

import re
from collections.abc import Iterator

from .tree import Edit

FILES = [
    *(f"logging/wal/{name}.c" for name in "collector commit log ring".split()),
    *(f"logging/stream/{name}.c" for name in (
        "credit extent_map stream stream_reader stream_sender").split()),
    *(f"logging/replica/{name}.c" for name in (
        "checkpointer destage gap_repair keeper keeper_links keeper_selection parity "
        "parity_writer primary primary_state range_handover repair_source replicator "
        "writeback").split()),
    *(f"recovery/{name}.c" for name in (
        "decision gap_discard log_identity log_scan membership replica replica_node").split()),
    *(f"nbdsrv/coordinator/{name}.c" for name in "leases members stream_table takeover".split()),
    "client/lease_table.c", "client/write.c", "cluster/session.c",
]

# A call, an assignment or a count that starts a line.
STATEMENT = re.compile(
    r"^ {4,}(?!return\b|if\b|for\b|while\b|else\b|switch\b|[A-Z_]+\b)"
    r"(\*?[a-z_][\w.\[\]>-]*(?:\(|\+\+|--| [-+|&]?=\s)[^;]*;)$", re.MULTILINE)
BOUNDS = {" < ": " <= ", " <= ": " < ", " > ": " >= ", " >= ": " > ", " + 1": "", " - 1": ""}
BOUND = re.compile(r" [<>]=? | [+-] 1\b")
# Comments, strings, assertions and messages.
IGNORED = re.compile(
    r'/\*.*?\*/|"(?:\\.|[^"\\])*"|\b(?:ASSERT|diag|failure_\w+|health_set)\((?:"[^"]*"|[^;"])*;',
    re.DOTALL)


def closing(text: str, opening: int) -> int:
    depth = 0
    for at in range(opening, len(text)):
        depth += (text[at] == "(") - (text[at] == ")")
        if depth == 0:
            return at
    raise ValueError("a parenthesis is not closed")


def edits_of(path: str, text: str) -> Iterator[Edit]:
    code = IGNORED.sub(lambda match: re.sub(r"[^\n]", "#", match[0]), text)
    for match in re.finditer(r"\bif \(", code):
        start, end = match.end(), closing(code, match.end() - 1)
        yield Edit(path, start, end, f"!({text[start:end]})")
    for match in STATEMENT.finditer(code):
        before = code[:match.start()].rstrip("# \n")
        # Otherwise the line continues another statement.
        if before.endswith((";", "{", "}", ")", "else", ":")):
            yield Edit(path, match.start(1), match.end(1), ";")
    for match in BOUND.finditer(code):
        yield Edit(path, match.start(), match.end(), BOUNDS[match[0]])


def describe(edit: Edit, text: str) -> str:
    old = " ".join(text[edit.start:edit.end].split())
    line = text.count("\n", 0, edit.start) + 1
    if edit.text == ";":
        change = f"drop `{old}`"
    elif edit.text.startswith("!"):
        change = f"negate `{old}`"
    else:
        change = f"`{old}` becomes `{edit.text.strip()}` in `{text.splitlines()[line - 1].strip()}`"
    return f"{edit.path}:{line}: {change}"
