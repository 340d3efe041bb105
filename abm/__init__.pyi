from .agents import EpidemicAgent
from .model import EpidemicModel
from .recording import PositionRecorder

__all__ = ["EpidemicAgent", "EpidemicModel", "PositionRecorder"]
