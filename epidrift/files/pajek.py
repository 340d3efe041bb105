"""Pajek files. networkx's reader drops lists, and weights that it cannot parse, in silence."""

import re
from collections.abc import Iterator
from typing import TypeAlias

from epidrift_core.errors import ScenarioError, shown
from epidrift_core.limits import MAX_AGENTS, require_memory

# The places of the two ends, whether it goes one way only, and its attributes.
Edge: TypeAlias = tuple[int, int, bool, dict[str, str]]
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_EDGE_SECTIONS = ("*edges", "*arcs", "*edgeslist", "*arcslist", "*matrix")
_STYLES = {"c", "l", "p", "w", "s", "a", "ap", "lp", "lc", "la", "lr", "lphi", "fos", "font"}


def parse_pajek(text: str, name: str) -> tuple[list[str], list[Edge], list[int]]:
    """The nodes' labels, the edges, and the line of each edge."""
    parser, lines = _Parser(), list[int]()
    for number, line in enumerate(text.split("\n"), 1):
        words = [quoted or bare for quoted, bare in _WORD.findall(line)]
        try:
            if words and not words[0].startswith(("%", "#")):
                parser.read(words)
        except ScenarioError as error:
            raise ScenarioError(f"{name}, line {number}: {error}") from None
        lines += [number] * (len(parser.edges) - len(lines))
    return parser.nodes, parser.edges, lines


class _Parser:
    def __init__(self) -> None:
        self.nodes: list[str] = []
        self.edges: list[Edge] = []
        self._section, self._matrix_row, self._is_aside = "", 0, False

    def read(self, words: list[str]) -> None:
        if words[0].startswith("*"):
            self._open(words[0].lower(), words[1:])
        elif self._is_aside:
            return
        elif self._section == "*vertices":
            self.nodes[self._place(words[0])] = words[min(1, len(words) - 1)].strip()
        elif self._section in _EDGE_SECTIONS:
            self.edges.extend(self._edges(words))
        else:
            raise ScenarioError("comes before *Vertices. Start a comment with %.")

    def _open(self, section: str, rest: list[str]) -> None:
        self._section, self._matrix_row = section, 0
        if section in ("*partition", "*vector", "*permutation", "*cluster"):
            self._is_aside = True  # A project file lists these after the network.
        elif section in _EDGE_SECTIONS:
            self._is_aside = False
        elif section not in ("*network", "*vertices"):
            raise ScenarioError(f"{shown(section)} is not a section of a network. Remove it.")
        elif self.nodes and (section == "*network" or not self._is_aside):
            raise ScenarioError("starts a second network. Keep one in each file.")
        elif section == "*vertices" and not self._is_aside:
            count = _count(rest[0] if rest else "", MAX_AGENTS, "number of vertices")
            require_memory(300 * count, f"A network of {count:,} agents", "Use fewer.")
            self.nodes = [str(place + 1) for place in range(count)]

    def _place(self, word: str) -> int:
        return _count(word, len(self.nodes), "vertex") - 1

    def _edges(self, words: list[str]) -> Iterator[Edge]:
        one_way = not self._section.startswith("*edges")
        if self._section == "*matrix":
            if len(words) != len(self.nodes) or self._matrix_row == len(self.nodes):
                raise ScenarioError(f"the matrix needs {len(self.nodes)} rows of as many numbers.")
            row, self._matrix_row = self._matrix_row, self._matrix_row + 1
            yield from ((row, j, True, {"weight": w}) for j, w in enumerate(words) if w != "0")
        elif self._section.endswith("list"):
            source = self._place(words[0])
            yield from ((source, self._place(word), one_way, {}) for word in words[1:])
        elif len(words) < 2:
            raise ScenarioError("has one vertex, and an edge needs two. Add the other.")
        else:
            has_weight = len(words) > 2 and words[2].lower() not in _STYLES
            attributes = {"weight": words[2]} if has_weight else {}
            yield self._place(words[0]), self._place(words[1]), one_way, attributes


def _count(word: str, most: int, noun: str) -> int:
    if not (word.isdecimal() and len(word) < 20 and 1 <= int(word) <= most):
        raise ScenarioError(f"{shown(word)} is not a {noun}. Use a number from 1 to {most:,}.")
    return int(word)
