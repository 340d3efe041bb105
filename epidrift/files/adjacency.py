"""Adjacency tables, with labels on both sides, on one, or on none."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from epidrift.files.cells import NUMBER, WHOLE, Column, Table
from epidrift.files.identities import spelt_labels, unique_labels
from epidrift.files.numbers import read_amounts
from epidrift.files.telling import warn
from epidrift_core.errors import ScenarioError, shown
from epidrift_core.labels import Label

_MOST_TITLE_ROWS = 20
# Up to this size, a square of numbers has the shape of an edge list too.
_WIDEST_EDGE_LIST = 3


class Square(NamedTuple):
    """The cells of an adjacency table, with its columns in the order of its rows."""

    cells: Table
    labels: list[Label] | None

    def matrix(self) -> sparse.csr_array:
        """Its numbers as they lie. A blank is 0, and a blank triangle mirrors the other."""
        size = len(self.cells)
        joined = Column.joined([_without_dash(c, i) for i, c in enumerate(self.cells.columns)])
        # As one column, all the cells share one decimal mark.
        stacked = replace(self.cells, columns=[joined], lines=np.tile(self.cells.lines, size))
        values = (
            read_amounts(stacked, replace(joined, name="the matrix"), 0.0).reshape(size, size).T
        )
        blank, above = joined.holds("").reshape(size, size).T, ~np.tri(size, dtype=bool)
        if blank[above].all() != blank.T[above].all() and not (blank[above] & blank.T[above]).any():
            values = np.maximum(values, values.T)
        elif self.cells.widths:
            self._refuse_short_rows()
        return sparse.csr_array(values)

    def _refuse_short_rows(self) -> None:
        """A cell that is missing, and not just blank, may have shifted the rest of its row."""
        last = max(column.number for column in self.cells.columns)
        short = np.array(
            [self.cells.widths.get(int(line), last) < last for line in self.cells.lines]
        )
        if self.cells.separator == " ":
            short = np.any([column.holds("") for column in self.cells.columns], axis=0)
        if short.any():
            raise self.cells.fault(
                int(short.argmax()), "has too few cells. Write 0 for no contact."
            )


def _without_dash(column: Column, row: int) -> Column:
    """People often strike out the diagonal."""
    if column[row] not in ("-", "–", "—", "NA", "x", "X"):
        return column
    codes = column.codes.copy()
    codes[row] = len(column.texts)
    texts = np.append(column.texts, np.array(["0"], column.texts.dtype))
    return replace(column, codes=codes, texts=texts).take(slice(None))


def find_square(cells: Table, insist: bool, header: bool | None) -> Square | None:
    """The adjacency table in these cells, if that is what they hold."""
    square = None
    if len(cells) <= len(cells.columns) + _MOST_TITLE_ROWS:
        square = _below_titles(cells, insist, header)
    if square is None and insist:
        raise ScenarioError(
            f"{cells.origin} has {len(cells)} rows and {len(cells.without_empty_columns().columns)} "
            "columns, and an adjacency table has a row and a column for each agent. "
            "Check its labels, or set `skip_rows`."
        )
    return square


def _below_titles(cells: Table, insist: bool, header: bool | None) -> Square | None:
    if cells.has_names:
        return _square(cells, [column.name for column in cells.columns], insist)
    for start in range(min(_MOST_TITLE_ROWS, len(cells))):
        table = (cells.take(slice(start, None)) if start else cells).without_empty_columns()
        first = table.row(0)
        has_header = header is not False and len(table) > 1
        if has_header and (square := _square(table.take(slice(1, None)), first, insist)):
            return square
        if not header and (square := _square(table, None, insist)):
            return square
        filled = [cell for cell in first if cell]
        if len(filled) > 2 and sum(map(bool, map(NUMBER.fullmatch, filled))) > len(filled) / 2:
            return None  # A row of numbers is no title.
    return None


def _square(body: Table, headings: list[str] | None, insist: bool) -> Square | None:
    size, columns = len(body), body.columns
    names = None if headings is None else [name for name in headings if name]
    has_side = len(columns) == size + 1
    if len(columns) - size not in (0, 1) or (names is not None and len(names) < size):
        return None
    values = replace(body, columns=columns[has_side:])
    if not Column.joined(values.columns[:50]).mostly(NUMBER):
        return None
    side = [columns[0][row] for row in range(size)] if has_side else None
    if side is not None and names is not None:
        is_sure = insist or (len(names) == size > _WIDEST_EDGE_LIST)
        return _matched(values, side, names[-size:], is_sure)
    texts = side or names
    if texts is not None and not insist and not _could_be_labels(texts):
        return None
    if size <= _WIDEST_EDGE_LIST and not insist and not _is_small_matrix(values, texts is None):
        return None
    return Square(values, texts and unique_labels(texts, body.origin))  # type: ignore[arg-type]


def _could_be_labels(texts: Sequence[str]) -> bool:
    counts = [[str(place + first) for place in range(len(texts))] for first in (0, 1)]
    is_counting = len(texts) > _WIDEST_EDGE_LIST and list(texts) in counts
    return is_counting or (len(set(texts)) == len(texts) and not any(map(NUMBER.fullmatch, texts)))


def _matched(values: Table, side: list[str], top: list[str], is_sure: bool) -> Square | None:
    """Put the columns in the order of the rows, by label."""
    if [re.sub("^[VX]", "", name) for name in top] == side:
        top = side  # R puts a letter before a heading that is a number.
    if not is_sure and len(set(side) & set(top)) < len(side) / 2 + 0.5:
        return None
    label_of = spelt_labels([side, top], values.origin)
    column_of = dict(zip(map(label_of.get, top), values.columns, strict=True))
    for row, text in enumerate(side):
        if label_of[text] not in column_of:
            raise values.fault(
                row,
                f"no column has the label {shown(text)}. Give rows and columns the same labels.",
            )
    labels = unique_labels(side, values.origin)
    return Square(replace(values, columns=[column_of[label_of[text]] for text in side]), labels)


def _is_small_matrix(values: Table, is_bare: bool) -> bool:
    rows = [values.row(row) for row in range(len(values))]
    is_hollow = all(re.fullmatch(r"0*[.,]?0*(e\+00)?", row[i]) for i, row in enumerate(rows))
    if not is_bare or len(rows) == 1:
        return is_hollow and len(rows) > 1
    if not all(WHOLE.fullmatch(cell) for row in rows for cell in row[:2]):
        return all(NUMBER.fullmatch(cell) for row in rows for cell in row)
    if is_hollow and len(rows) == _WIDEST_EDGE_LIST:
        return True
    if not is_hollow and any(row[0] == row[1] for row in rows):
        raise ScenarioError(
            f"{values.origin} may be an adjacency table or a list of {len(rows)} edges. "
            'Set layout = "matrix" or layout = "edges".'
        )
    taken = "an adjacency table" if is_hollow else "a list of edges"
    warn(values.origin, f"is a square of numbers, and was read as {taken}. `layout` sets this.")
    return is_hollow
