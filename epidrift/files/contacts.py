"""Contact lists: who met whom, and when."""

from collections.abc import Sequence
from typing import Any, Literal, Unpack

import numpy as np

from epidrift.files.cells import Column, Table
from epidrift.files.identities import read_agents
from epidrift.files.keys import ColumnKey, TableKeys, reader, refuse_keys
from epidrift.files.numbers import read_amounts
from epidrift.files.positions import contact_columns
from epidrift.files.roles import Roles, describe, warn_of_numbers
from epidrift.files.tables import Data, read_table
from epidrift.files.telling import counted
from epidrift.files.times import Times, read_durations, read_times, with_dates
from epidrift_core.arrays import Floats, Ints
from epidrift_core.errors import ScenarioError
from epidrift_core.labels import Label
from epidrift_core.networks.contacts import Contacts
from epidrift_core.networks.proximity import Reach

_SORTED_AT_ONCE = 20_000


@reader
def read_contacts(
    path: Data,
    *,
    resolution: float | None = None,
    time_unit: float = 1.0,
    directed: bool = False,
    repeat_every: float | None = None,
    time: ColumnKey = None,
    source: ColumnKey = None,
    target: ColumnKey = None,
    end: ColumnKey = None,
    duration: ColumnKey = None,
    duration_unit: str | float | None = None,
    weight: ColumnKey = None,
    distance: ColumnKey = None,
    radius: float | None = None,
    kernel: Literal["gaussian", "step"] | None = None,
    length_scale: float | None = None,
    day_first: bool | None = None,
    date_format: str | None = None,
    labels: Sequence[Label] | None = None,
    **keys: Unpack[TableKeys],
) -> Contacts:
    """Read a list of contacts, one a row. Time 0 is the first of them.

    A column is named by its heading, or by its number from 1. False leaves one out.

    Args:
        path: A text file, plain or packed, an .xlsx workbook, or a DataFrame.
        resolution: How long each contact lasts, in the file's units, where no column says.
        time_unit: How many of the file's units make one of the model's. Dates count in seconds.
        directed: Whether only the source infects the target.
        repeat_every: Play the record again at this interval, in the file's units.
        time: The column of when each contact starts.
        source: The column of one agent.
        target: The column of the other.
        end: The column of when each contact ends.
        duration: The column of how long each lasts.
        duration_unit: Its unit, in place of any that its heading names: "ms", "s", "min", "h",
            "days" or "weeks", or how many of the time column's units make one.
        weight: The column of weights, which are otherwise 1.
        distance: The column of distances, which become weights as in a proximity network.
        radius: With distances, agents this far apart have no contact.
        kernel: With distances, "gaussian" (the default) or "step".
        length_scale: The width of the Gaussian kernel, 1 by default.
        day_first: Whether 01/02/2024 is in February.
        date_format: The form of the dates, as for `strptime`.
        labels: All the agents, in order, including any who have no contacts.
        **keys: `encoding`, `separator`, `decimal`, `header`, `skip_rows`, `fill_down`, `sheet`,
            `member` and `variable`, which settle what a file leaves unclear.
    """
    columns = {"time": time, "source": source, "target": target, "end": end, "duration": duration}
    roles = Roles(columns | {"weight": weight, "distance": distance})
    table = read_table(path, roles.is_heading, keys)
    found = with_dates(
        table, _without_rivals(table, contact_columns(table, roles, resolution), roles), date_format
    )
    _check_lengths(table, found, resolution)
    columns_of_times = [found[role] for role in ("time", "end") if role in found]
    times = read_times(table, columns_of_times, date_format, day_first)
    starts, ends = times.columns[0], _ends(table, found, times, duration_unit)
    agents, places = read_agents(table, [found["source"], found["target"]], labels)
    reach = {"radius": radius, "kernel": kernel, "length_scale": length_scale}
    weights = _weights(table, found, reach)
    if weight is None and "distance" not in found:
        warn_of_numbers(table, found, "weight", "every contact has weight 1")
    order = _canonical_order(starts, places, ends, weights)
    contacts = Contacts(
        times=starts[order],
        pairs=np.column_stack(places)[order],
        resolution=resolution,
        ends=None if ends is None else ends[order],
        weights=None if weights is None else weights[order],
        labels=agents,
        time_unit=time_unit,
        directed=directed,
        repeat_every=repeat_every,
    )
    describe(table, found, *_facts(contacts, times))
    return contacts


def _without_rivals(table: Table, found: dict[str, Column], roles: Roles) -> dict[str, Column]:
    """Keep one of two columns that would set the same thing."""
    for first, second in (("end", "duration"), ("weight", "distance")):
        if first in found and second in found:
            named = [role for role in (first, second) if roles.given[role] is not None]
            if len(named) == 2 or (not named and first == "weight"):
                raise ScenarioError(
                    f"{table.origin} has the {first} in {found[first]} and the {second} in "
                    f"{found[second]}. Set {first} = false or {second} = false."
                )
            del found[first if named == [second] else second]
    return found


def _check_lengths(table: Table, found: dict[str, Column], resolution: float | None) -> None:
    role = next((role for role in ("end", "duration") if role in found), None)
    if role and resolution is not None:
        raise ScenarioError(
            f"{table.origin} already has each contact's {role}, in {found[role]}. "
            f"Remove it, or set {role} = false.",
            "resolution",
        )
    if not role and resolution is None:
        raise ScenarioError(
            f"missing. Say how long each contact in {table.origin} lasts, in the file's units "
            "(seconds for dates), or name an `end` or `duration` column.",
            "resolution",
        )


def _ends(
    table: Table, found: dict[str, Column], times: Times, duration_unit: str | float | None
) -> Floats | None:
    starts, *rest = times.columns
    if "duration" in found:
        return starts + read_durations(table, found["duration"], times, duration_unit)
    refuse_keys(
        {"duration_unit": duration_unit},
        f"{table.origin}, as no column was taken for the `duration`",
    )
    if rest:
        table.refuse(found["end"], rest[0] < starts, "is before the contact starts. Mend it.")
    return rest[0] if rest else None


def _weights(table: Table, found: dict[str, Column], reach: dict[str, Any]) -> Floats | None:
    if "distance" not in found:
        refuse_keys(reach, f"{table.origin}, as no column was taken for the `distance`")
        return read_amounts(table, found["weight"]) if "weight" in found else None
    if reach["radius"] is None:
        raise ScenarioError(
            f"missing. {table.origin} has distances in {found['distance']}. Say how far a contact "
            "reaches, or set distance = false.",
            "radius",
        )
    kernel = Reach(**{key: value for key, value in reach.items() if value is not None})
    return kernel.weight_at(read_amounts(table, found["distance"]))


def _canonical_order(starts: Floats, places: list[Ints], *others: Floats | None) -> Ints:
    """By time, pair and the rest, so that the order of a file's rows leaves no trace."""
    order = np.argsort(starts)
    times = starts[order]
    # Many short sorts are faster than one long one, and Ctrl-C can come between them.
    cuts = np.unique(np.searchsorted(times, times[::_SORTED_AT_ONCE]))
    columns = [column for column in (*others, *places[::-1], starts) if column is not None]
    for rows in np.split(order, cuts[1:]):
        rows[:] = rows[np.lexsort([column[rows] for column in columns])]
    return order


def _facts(contacts: Contacts, times: Times) -> list[str]:
    ends = contacts.times + (contacts.resolution or 0) if contacts.ends is None else contacts.ends
    length = (ends.max() - contacts.times[0]) / contacts.time_unit
    instants = int((ends == contacts.times).sum())
    lengths = ends - contacts.times
    extremes = " to ".join(dict.fromkeys(f"{own:.6g}" for own in (lengths.min(), lengths.max())))
    lasting = f"lasting {extremes} {times.unit.name if times.unit else ''}".strip()
    own = int((contacts.pairs[:, 0] == contacts.pairs[:, 1]).sum())
    return [
        counted(len(contacts.labels or ()), "agent"),
        counted(len(contacts.times), "contact"),
        lasting,
        f"{instants:,} of no length and so of no effect" if instants else "",
        f"{own:,} of an agent with itself" if own else "",
        f"{times.span} ({length:.6g} in the model's time)",
        "directed (the source infects the target)" if contacts.directed else "undirected",
    ]
