"""Continuous time, sampled exactly, event by event.

Trials come at the rate of the classes' bounds (see `layout`). Each picks an actor, and then one of
its moves in proportion to that move's rate, or nothing for the slack up to the bound. A trial that
would infect someone who is not susceptible does nothing. Thinning a Poisson process in this way
leaves the true process, and each trial costs O(1).
"""

import math

import numpy as np

from abm.layout import Layout
from abm.population import INFECTED, QUARANTINED, SUSCEPTIBLE, Population
from abm.streams import exponential, uniform
from abm.tally import Tally, record
from epidrift_core.arrays import Bools, Floats, Ints
from epidrift_core.compiled import compiler, inlined


# Nothing here allocates, and without numba's reference counts each trial is far cheaper.
@compiler(_nrt=False)
def sample_events(
    population: Population,
    layout: Layout,
    times: Floats,
    reports: Ints,
    stretches: tuple[int, int],
    tally: Tally,
    stop: Bools,
    done: Floats,
    share: float,
) -> None:
    """Take every replicate across these stretches, adding `share` of the time to `done[0]`."""
    for copy in range(len(population.state)):
        column = min(copy, layout.setting.shape[1] - 1)
        for stretch in range(*stretches):
            if reports[stretch] >= 0:
                record(tally, reports[stretch], population, copy)
            length = times[stretch + 1] - times[stretch]
            done[0] += share * length
            if population.totals[copy, SUSCEPTIBLE] == len(population.order) and (
                population.resource[copy, 0] == 0
            ):
                continue
            if stop[0]:
                return
            setting = layout.setting[stretch, column]
            if layout.changes[stretch]:
                _sort_members(population, copy, layout, setting)
            _cross(population, copy, layout, setting, length, stop)


@inlined
def _sort_members(population: Population, copy: int, layout: Layout, setting: int) -> None:
    """List the replicate's actors in the classes of a new setting."""
    state, members, sizes = population.state[copy], population.members[copy], population.sizes[copy]
    class_of, first, agents = layout.class_of[setting], layout.first[setting], len(state)
    for number in range(layout.classes[setting]):
        sizes[number] = 0
    for offset in range(0, len(members), agents):
        acting = QUARANTINED if offset else INFECTED
        for agent in population.order:
            number = class_of[offset + agent]
            members[first[number] + sizes[number]] = offset + agent
            sizes[number] += state[agent] == acting
    if len(layout.exposure):
        shedding = 0.0
        for agent in population.order:
            shedding += layout.rates.shedding[layout.row[setting], agent] * (
                state[agent] & INFECTED
            )
        population.resource[copy, 1] = shedding


@inlined
def _cross(
    population: Population, copy: int, layout: Layout, setting: int, left: float, stop: Bools
) -> None:
    """Run trials until the stretch has no time `left`."""
    stream, sizes, bound = population.streams[copy], population.sizes[copy], layout.bound[setting]
    resource, row, wait = population.resource[copy], layout.row[setting], population.wait[copy]
    has_resource, decay = len(layout.exposure) > 0, layout.rates.decay_rate[row, 0]
    while not stop[0]:
        acting, ceiling = 0.0, 0.0
        for number in range(layout.classes[setting]):
            acting += sizes[number] * bound[number]
        total = acting
        if has_resource:
            # Until the next event the level moves one way only, so one of its ends bounds it.
            ceiling = max(resource[0], _level_after(resource, decay, left))
            total += ceiling * layout.exposure[row, -1]
        is_last = wait >= total * left
        elapsed = left if is_last else wait / total
        if has_resource:
            resource[0] = _level_after(resource, decay, elapsed)
        if is_last:
            wait -= total * left
            break
        left, wait = max(left - elapsed, 0.0), exponential(stream)
        pick = uniform(stream) * total
        if pick < acting:
            _try_actor(population, copy, layout, setting, pick)
        elif has_resource and uniform(stream) * ceiling < resource[0]:
            _try_resource(population, copy, layout, setting)
    population.wait[copy] = wait


@inlined
def _try_actor(
    population: Population, copy: int, layout: Layout, setting: int, pick: float
) -> None:
    """Follow `pick` down to a class, to an actor in it, and to one of that actor's moves."""
    sizes, bound, agents = population.sizes[copy], layout.bound[setting], len(population.order)
    number, below, running = 0, 0.0, 0.0
    for other in range(layout.classes[setting] - 1):
        running += sizes[other] * bound[other]
        passed = pick >= running
        number, below = number + passed, running if passed else below
    member = min(int((pick - below) / bound[number]), sizes[number] - 1)
    pick = max(pick - below - member * bound[number], 0.0)
    members, first = population.members[copy], layout.first[setting, number]
    actor = np.int64(members[first + member])
    if pick >= layout.load[setting, actor]:
        return
    row, agent, state = layout.row[setting], actor - agents, SUSCEPTIBLE
    if actor < agents:
        agent, healing = actor, layout.rates.healing_rate[row, actor]
        leaving = healing + (
            layout.rates.quarantine_rate[row, actor] if len(members) > agents else 0
        )
        if pick >= leaving:
            target = _pick_target(layout, setting * agents + actor, pick - leaving)
            _infect(population, copy, layout, setting, target)
            return
        state = SUSCEPTIBLE if pick < healing else QUARANTINED
    sizes[number] -= 1
    members[first + member] = members[first + sizes[number]]
    _enter(population, copy, layout, setting, agent, state)


@inlined
def _pick_target(layout: Layout, row: int, pick: float) -> int:
    """The neighbour at `pick` along the running sum. With equal weights, the guess is right."""
    start, last, cumulative = layout.indptr[row], layout.indptr[row + 1] - 1, layout.cumulative
    entry = min(start + int(pick / cumulative[last] * (last + 1 - start)), last)
    while entry < last and cumulative[entry] <= pick:
        entry += 1
    while entry > start and cumulative[entry - 1] > pick:
        entry -= 1
    return np.int64(layout.targets[entry])  # type: ignore[return-value]


@inlined
def _try_resource(population: Population, copy: int, layout: Layout, setting: int) -> None:
    """Expose one agent, chosen in proportion to b_i."""
    exposure = layout.exposure[layout.row[setting]]
    pick = uniform(population.streams[copy]) * exposure[-1]
    place = min(np.searchsorted(exposure, pick, side="right"), len(exposure) - 1)
    _infect(population, copy, layout, setting, population.order[place])


@inlined
def _infect(population: Population, copy: int, layout: Layout, setting: int, agent: int) -> None:
    if population.state[copy, agent] == SUSCEPTIBLE:
        _enter(population, copy, layout, setting, agent, INFECTED)


@inlined
def _enter(
    population: Population, copy: int, layout: Layout, setting: int, agent: int, state: int
) -> None:
    """Move an agent, who is in no class now, into a state."""
    old, totals = population.state[copy, agent], population.totals[copy]
    population.state[copy, agent] = state
    totals[old] -= 1
    totals[state] += 1
    if state != SUSCEPTIBLE:
        actor = agent if state == INFECTED else agent + len(population.order)
        number, sizes = layout.class_of[setting, actor], population.sizes[copy]
        population.members[copy, layout.first[setting, number] + sizes[number]] = actor
        sizes[number] += 1
    if len(layout.exposure):
        own = layout.rates.shedding[layout.row[setting], agent]
        shedding = population.resource[copy, 1] + (own if state == INFECTED else -own)
        # Adding and taking away leaves rounding error, which must not outlive the last case.
        population.resource[copy, 1] = max(shedding, 0.0) if totals[INFECTED] else 0.0


@inlined
def _level_after(resource: Floats, decay: float, time: float) -> float:
    """The solution of ż = −decay z + shedding."""
    gathered = -math.expm1(-decay * time) / decay if decay else time
    return resource[0] * math.exp(-decay * time) + resource[1] * gathered  # type: ignore[no-any-return]
