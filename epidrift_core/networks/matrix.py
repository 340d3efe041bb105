"""Static networks given in full: a matrix, or a networkx graph."""

import os
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import PlainValidator, model_validator
from scipy import sparse

from epidrift_core.context import Context
from epidrift_core.errors import ScenarioError, shown, suggest
from epidrift_core.fields import AgentCount, NonNegatives, checked, indices, non_negatives
from epidrift_core.labels import Labels, Roster, with_stored_labels
from epidrift_core.limits import MAX_AGENTS
from epidrift_core.motion.base import Movement
from epidrift_core.networks.base import Network, StaticNetwork
from epidrift_core.spec import Spec
from epidrift_core.weights import Weights, equals_its_transpose

if TYPE_CHECKING:
    import networkx as nx

_LARGEST_WRITTEN_IN_FULL = 16


class _Entries(Spec):
    """A sparse matrix as a file holds it."""

    size: AgentCount
    rows: Annotated[Any, PlainValidator(lambda value: indices(value))]
    columns: Annotated[Any, PlainValidator(lambda value: indices(value))]
    values: NonNegatives

    def matrix(self) -> Any:
        coords = (self.rows, self.columns)
        try:
            return sparse.coo_array((self.values, coords), shape=(self.size, self.size))
        except ValueError:
            raise ScenarioError(
                "needs equally many rows, columns and values, with rows and columns below `size`."
            ) from None


def _square(value: Any) -> Any:
    if isinstance(value, Mapping):
        value = _Entries.parse(value).matrix()
    if not sparse.issparse(value):
        value = non_negatives(value, 2)
    if value.ndim != 2 or value.shape[0] != value.shape[1] or not value.shape[0]:
        raise ScenarioError(f"has the shape {value.shape}. Give a row and a column to each agent.")
    if value.shape[0] > MAX_AGENTS:
        raise ScenarioError(f"has {value.shape[0]:,} agents. The limit is {MAX_AGENTS:,}.")
    matrix = sparse.csr_array(value, copy=True)
    non_negatives(matrix.data)
    matrix = matrix.astype(np.float64, copy=False)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    matrix.indices = matrix.indices.astype(np.int32, copy=False)
    if matrix.nnz < 2**31:
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


class Matrix(StaticNetwork):
    """A static network, in which `weights[i][j]` is the weight with which j infects i.

    Attributes:
        weights: Nested lists, a NumPy array or a SciPy sparse matrix.
        labels: Names for the rows, in place of 0, 1, 2, ….
    """

    positional = ("weights",)
    weights: Annotated[Any, PlainValidator(_square)]
    labels: Labels | None = None

    @model_validator(mode="after")
    def _check_labels(self) -> Self:
        if self.labels is not None and len(self.labels) != self.weights.shape[0]:
            raise ScenarioError(
                f"lists {len(self.labels)} labels for {self.weights.shape[0]} rows. "
                "Give one for each.",
                "labels",
            )
        return self

    @classmethod
    def from_networkx(cls, graph: "nx.Graph", weight: str | None = "weight") -> Self:
        """The network of a graph. An edge u → v means that u infects v, and parallel edges add.

        Args:
            graph: Any networkx graph. Agents keep its labels and the order of its nodes.
            weight: The edge attribute that holds the weight, which is 1 on an edge without it.
                With None, every edge has weight 1.
        """
        import networkx as nx

        if not len(graph):
            raise ScenarioError("the graph has no nodes. Add at least one.")
        names = {name for *_, data in graph.edges(data=True) for name in data}
        if weight not in (None, "weight", *names):
            hint = suggest(weight, sorted(map(str, names)), "edge attributes")
            raise ScenarioError(f"no edge has the attribute {shown(weight)}. {hint}", "weight")
        if weight in names:
            given = [value for *_, value in graph.edges(data=weight, default=1)]
            checked(non_negatives, given, "weight")
        matrix = nx.to_scipy_sparse_array(graph, weight=weight, dtype=float, format="coo").T
        numbered = all(type(node) is int and node == place for place, node in enumerate(graph))
        return cls(weights=matrix, labels=None if numbered else list(graph))

    @cached_property
    def _roster(self) -> Roster:
        return Roster(self.labels or range(self.weights.shape[0]))

    @cached_property
    def _packed(self) -> Weights:
        weights = Weights.from_csr(self.weights, symmetric=False)
        return weights._replace(symmetric=equals_its_transpose(weights))

    @cached_property
    def has_self_weights(self) -> bool:
        return bool(self.weights.diagonal().any())

    def roster(self) -> Roster:
        return self._roster

    def build(self, context: Context, frame: int = 0) -> Weights:
        return self._packed

    def to_dict(self) -> dict[str, Any]:
        values = with_stored_labels(super().to_dict(), self.labels)
        if self.weights.shape[0] <= _LARGEST_WRITTEN_IN_FULL:
            values["weights"] = self.weights.toarray()
        return values


def parse_network(value: Any) -> Network:
    """A network object or table, a networkx graph, or a matrix of any sort."""
    if hasattr(value, "is_directed"):
        return Matrix.from_networkx(value)
    if hasattr(value, "columns") and hasattr(value, "index"):
        if sorted(map(str, value.columns)) != sorted(map(str, value.index)):
            raise ScenarioError(
                "a DataFrame here must have the same labels on its rows and columns. "
                "For an edge list, use ed.read_network(frame)."
            )
        square = value.rename(columns=str)[list(map(str, value.index))]
        return Matrix(weights=square.to_numpy(), labels=list(value.index))
    if sparse.issparse(value) or isinstance(value, np.ndarray | list):
        return Matrix(weights=value)
    if isinstance(value, Movement):
        raise ScenarioError(
            "is a motion. Put it in ed.Proximity(motion=..., radius=..., frame=...)."
        )
    if isinstance(value, str | os.PathLike):
        raise ScenarioError(
            f'{shown(value)} is not a network. To read a file, give a table with kind = "file" and '
            "a path, or call ed.read_network or ed.read_contacts."
        )
    return Network.parse(value)
