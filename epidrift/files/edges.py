"""A list of edges turned into weights, whichever format it came from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from epidrift.files.cells import Column, Table
from epidrift.files.numbers import read_amounts
from epidrift.files.telling import counted
from epidrift_core.arrays import Bools, Floats, Ints
from epidrift_core.labels import Label


@dataclass(frozen=True)
class Edges:
    """Row r of `table` is an edge from `sources[r]` to `targets[r]`, as places in `labels`."""

    table: Table
    labels: Sequence[Label]
    sources: Ints
    targets: Ints
    weight: Column | None
    one_way: Bools

    def matrix(self, duplicates: str | None) -> tuple[sparse.csr_array, str]:
        """The weights, in which column j infects row i, and a word on repeated edges."""
        table, agents = self.table, len(self.labels)
        weights = np.ones(len(table)) if self.weight is None else read_amounts(table, self.weight)
        mirrored = np.flatnonzero(~self.one_way & (self.sources != self.targets))
        rows = np.append(np.arange(len(table)), mirrored)
        receivers = np.append(self.targets, self.sources[mirrored]).astype(np.int64)
        entries = receivers * agents + np.append(self.sources, self.targets[mirrored])
        # Sorting by weight too makes a sum the same in any order of rows.
        order = np.lexsort((weights[rows], entries)) if duplicates else np.argsort(entries)
        entries, rows = entries[order], rows[order]
        starts = np.flatnonzero(np.diff(entries, prepend=-1))
        values = self._merged(weights[rows], rows, starts, duplicates)
        matrix = sparse.csr_array((values, np.divmod(entries[starts], agents)), (agents, agents))
        if len(starts) == len(entries):
            return matrix, ""
        repeats = len(table) - len(np.unique(np.minimum.reduceat(rows, starts)))
        outcome = f"merged by their {duplicates}" if duplicates else "counted once"
        return matrix, f"{counted(repeats, 'repeated edge')} {outcome}"

    def _merged(self, weights: Floats, rows: Ints, starts: Ints, duplicates: str | None) -> Floats:
        if not len(weights):
            return weights
        if duplicates in ("sum", "mean"):
            counts = np.diff(starts, append=len(weights)) if duplicates == "mean" else 1
            return np.add.reduceat(weights, starts) / counts
        largest = np.maximum.reduceat(weights, starts)
        if duplicates is None:
            differs = np.diff(weights) != 0
            differs[starts[1:] - 1] = False
            if differs.any():
                self._refuse_clash(*sorted(rows[differs.argmax() :][:2]))
        return largest

    def _refuse_clash(self, first: int, second: int) -> None:
        is_reverse = self.sources[first] != self.sources[second]
        fix = (
            "Set directed = true if each direction has its own weight, or set"
            if is_reverse
            else "Set"
        )
        raise self.table.fault(
            second,
            f"this pair has another weight on {self.table.unit} {self.table.lines[first]}. "
            f'{fix} `duplicates` to "sum", "mean" or "max".',
        )
