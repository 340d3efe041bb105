"""Noise on the mean field."""

from epidrift_core.fields import Positive
from epidrift_core.spec import Kind
from epidrift_core.values import PerAgent


class Noise(Kind, tag="kind"):
    """A random term in the mean field, with a `gain` k_i for each agent."""

    gain: PerAgent

    @property
    def interval(self) -> float:
        """The time between draws."""
        raise NotImplementedError


class ItoNoise(Noise):
    """dp_i = (…) dt + k_i p_i (1 − p_i) dW_i, solved with strong order 1 in `step`."""

    kind = "ito"
    step: Positive = 0.01

    @property
    def interval(self) -> float:
        return self.step


class GenericNoise(Noise):
    """ṗ_i = (…) + k_i p_i² (1 − p_i) ξ_i, with standard normal ξ_i redrawn every `hold`."""

    kind = "generic"
    hold: Positive

    @property
    def interval(self) -> float:
        return self.hold
