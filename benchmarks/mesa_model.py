"""The moving crowd as an ordinary Mesa model, in which each agent asks for its own neighbours."""

import math
from typing import Any

import mesa
import numpy as np
from mesa.experimental.continuous_space import ContinuousSpace, ContinuousSpaceAgent

from benchmarks.workloads import FRAME, RADIUS, Crowd


class Person(ContinuousSpaceAgent):  # type: ignore[misc]
    def __init__(self, model: "CrowdModel", position: Any, velocity: Any, infected: bool) -> None:
        super().__init__(model.space, model)
        self.position, self.velocity = position, velocity
        self.infected, self.changes = infected, False

    def decide(self) -> None:
        rate = 1.0 if self.infected else self.pressure()
        self.changes = self.model.draws.random() < -math.expm1(-rate * FRAME)

    def pressure(self) -> float:
        nearby = zip(*self.get_neighbors_in_radius(RADIUS), strict=True)
        return sum(math.exp(-(distance**2)) for other, distance in nearby if other.infected)

    def advance(self) -> None:
        self.infected ^= self.changes
        side, position = self.model.side, self.position.tolist()
        for axis in range(2):
            free = position[axis] + FRAME * self.velocity[axis]
            if not 0 <= free <= side:
                self.velocity[axis] *= -1
            position[axis] = side - abs(side - abs(free))
        self.position = np.array(position)


class CrowdModel(mesa.Model):  # type: ignore[misc]
    def __init__(self, crowd: Crowd, infected: Any, draws: np.random.Generator) -> None:
        super().__init__(rng=0)
        self.side, self.draws = crowd.side, draws
        self.prevalence: list[float] = []
        bounds = np.array([[0, crowd.side]] * 2)
        self.space = ContinuousSpace(bounds, random=self.random, n_agents=len(infected))
        for person in zip(
            crowd.positions, crowd.velocities.tolist(), infected.tolist(), strict=True
        ):
            Person(self, *person)

    def step(self) -> None:
        self.agents.do("decide")
        self.agents.do("advance")
        self.prevalence.append(sum(agent.infected for agent in self.agents) / len(self.agents))
