"""Which column is which where no heading says: by the usual orders, and by the values."""

import itertools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from epidrift.files.cells import NUMBER, WHOLE, Column, Table, is_quantity
from epidrift.files.numbers import parse_numbers
from epidrift.files.roles import Roles, require, spare, unclear
from epidrift.files.times import is_dated
from epidrift_core.arrays import Floats
from epidrift_core.errors import shown

Found: TypeAlias = dict[str, Column]
_PAIR = ("source", "target")
_SAMPLE_ROWS = 100_000


def edge_columns(table: Table, roles: Roles) -> Found:
    """The source, the target and any weight. With no header they come in that order."""
    found = _with_last_pair(table, roles.find(table))
    if not table.has_names and not found.keys() & set(_PAIR):
        found |= _unnamed_pair(table, spare(table, found))
    require(table, found, *_PAIR)
    numeric = [column for column in spare(table, found) if _has_numbers(column)]
    if not table.has_names and roles.given["weight"] is None and numeric:
        if len(numeric) > 1:
            raise unclear(table, ["weight"], "If there is none, set weight = false.")
        found["weight"] = numeric[0]
    return found


def refuse_unclear_header(table: Table, found: Found) -> None:
    """Two words above a list of names may be headings, a title, or an edge that stands alone."""
    pair = [found[role][0] for role in _PAIR]
    if table.has_names or len(table) < 2 or any(map(is_quantity, table.row(0))) or table.recurs(0):
        return
    words = " and ".join(map(shown, pair))
    if np.diff(table.lines[:3]).tolist() in ([2], [2, 1], [3], [3, 1]):
        fix = f"Set skip_rows = {table.lines[0]} or header = false."
        raise table.fault(0, f"{words} may be a title or agents. {fix}")
    if table.recurs(1):
        fix = "Set header = true or header = false."
        raise table.fault(0, f"{words} may be headings or agents. {fix}")


def contact_columns(table: Table, roles: Roles, resolution: float | None) -> Found:
    """The time and the two agents, and whatever else the user or a heading names."""
    found = _with_last_pair(table, roles.find(table))
    needed = ["time", *_PAIR]
    if table.has_names or found.keys() >= set(needed):
        require(table, found, *needed)
        return found
    has_length = resolution is not None or found.keys() & {"end", "duration"}
    when = ["time"] if has_length else ["time", "end"]
    orders = [[*when, *_PAIR], [*_PAIR, *when]]
    choices = _in_order(table, found, orders) or _in_order(table, found, [needed, [*_PAIR, "time"]])
    choices = [choice for choice in choices if _could_be_contacts(table, choice)]
    most = max((_overlap(choice["source"], choice["target"]) for choice in choices), default=0)
    tests: list[Callable[[Found], bool]] = [
        lambda choice: 2 * _overlap(choice["source"], choice["target"]) >= most,
        lambda choice: not _has_self_pairs(choice),
        lambda choice: _is_on_grid(table, choice["time"], resolution),
    ]
    found = _the_one(table, choices, tests, [role for role in needed if role not in found])
    others = [column for column in spare(table, found) if column.mostly(NUMBER)]
    if others and all(roles.given[role] is None for role in ("weight", "distance")):
        raise table.fault(
            0,
            f"{others[0]} holds numbers, and has no heading. Set `weight`, `distance`, `end` or "
            f"`duration` to {others[0].number}, or set weight = false to leave it out.",
        )
    return found


def trajectory_columns(table: Table, roles: Roles) -> Found:
    """The time, the agent and the coordinates. With no header, the coordinates come last."""
    found = roles.find(table)
    if not table.has_names and not found.keys() >= {"time", "agent"}:
        choices = _in_order(table, found, [["time", "agent"], ["agent", "time"]])
        choices = [c for c in choices if _could_be_time(c["time"]) and _could_be_agents(c["agent"])]
        tests: list[Callable[[Found], bool]] = [lambda choice: _is_paced(table, choice)]
        found = _the_one(table, choices, tests, ["time", "agent"])
    if not table.has_names and "x" not in found:
        axes = [axis for axis in "xyz" if roles.given[axis] is None]
        numeric = [column for column in spare(table, found) if _has_numbers(column)]
        if len(numeric) > len(axes) and roles.given["z"] is None:
            raise unclear(table, ["x", "y"])
        found |= dict(zip(axes, numeric, strict=False))
    require(table, found, "time", "agent", "x", *(["y"] if "z" in found else []))
    return found


def _with_last_pair(table: Table, found: Found) -> Found:
    """Under headings that are not known, the only two columns left are the two agents."""
    left = spare(table, found)
    if found.keys() & set(_PAIR) or len(left) != 2 or not table.has_names:
        return found
    return found | dict(zip(_PAIR, left, strict=True)) if _could_be_pair(*left) else found


def _unnamed_pair(table: Table, columns: list[Column]) -> Found:
    if len(columns) == 2 and all(map(_could_be_agents, columns)):
        return dict(zip(_PAIR, columns, strict=True))
    neighbours = itertools.pairwise(columns[:4])
    pairs = [pair for pair in neighbours if _could_be_pair(*pair)]
    overlaps = [_overlap(*pair) for pair in pairs]
    passes_over = pairs and pairs[0][0] is not columns[0] and _could_be_agents(columns[0])
    if not pairs or passes_over or max(overlaps) > overlaps[0] + 0.5:
        raise unclear(table, _PAIR, 'For an adjacency table, set layout = "matrix".')
    return dict(zip(_PAIR, pairs[0], strict=True))


def _in_order(table: Table, found: Found, orders: Sequence[Sequence[str]]) -> list[Found]:
    """The distinct ways to give the first spare columns the roles that are still missing."""
    left = spare(table, found)
    missing = dict.fromkeys(tuple(role for role in order if role not in found) for order in orders)
    return [found | dict(zip(own, left, strict=False)) for own in missing if len(own) <= len(left)]


def _the_one(
    table: Table, choices: list[Found], tests: Sequence[Callable[[Found], bool]], roles: list[str]
) -> Found:
    """Narrow the choices by each test in turn. Unless just one is left, the user must say."""
    for test in tests:
        if len(choices) > 1:
            choices = list(filter(test, choices)) or choices
    if len(choices) != 1:
        raise unclear(table, roles)
    return choices[0]


def _has_numbers(column: Column) -> bool:
    return any(map(NUMBER.fullmatch, column.sample))


def _could_be_time(column: Column) -> bool:
    return column.mostly() or is_dated(column)


def _could_be_agents(column: Column) -> bool:
    fractions = sum(bool(NUMBER.fullmatch(t)) and not WHOLE.fullmatch(t) for t in column.sample)
    return not (fractions and column.mostly(NUMBER)) and not is_dated(column)


def _could_be_pair(first: Column, second: Column) -> bool:
    alike = first.mostly(NUMBER) == second.mostly(NUMBER) or _overlap(first, second) > 0
    return alike and _could_be_agents(first) and _could_be_agents(second)


def _could_be_contacts(table: Table, choice: Found) -> bool:
    times = [choice[role] for role in ("time", "end") if role in choice]
    if not all(map(_could_be_time, times)) or not _could_be_pair(*map(choice.__getitem__, _PAIR)):
        return False
    if len(times) == 1 or not times[0].mostly(NUMBER):
        return True
    return bool((_values(table, times[1]) < _values(table, times[0])).mean() < 0.1)


def _head(column: Column) -> Column:
    return column.take(slice(_SAMPLE_ROWS))


def _values(table: Table, column: Column) -> Floats:
    head = _head(column)
    return parse_numbers(table, head)[head.codes]


def _overlap(first: Column, second: Column) -> float:
    """The share of their texts that two columns have in common."""
    one, other = (set(_head(column).texts.tolist()) - {""} for column in (first, second))
    return len(one & other) / max(1, len(one | other))


def _has_self_pairs(choice: Found) -> bool:
    source, target = (_head(choice[role]) for role in _PAIR)
    return bool((source.texts[source.codes] == target.texts[target.codes]).any())


def _is_on_grid(table: Table, column: Column, resolution: float | None) -> bool:
    steps = np.diff(_values(table, column)) / (resolution or np.nan)
    return bool(len(steps)) and bool(np.allclose(steps, np.round(steps)))


def _is_paced(table: Table, choice: Found) -> bool:
    """Whether the time goes up in even steps other than 1, which agents' numbers do not."""
    steps = np.diff(np.unique(_values(table, choice["time"])))
    return len(steps) > 1 and bool(steps.min() != 1 and (steps == steps.min()).mean() > 0.8)
