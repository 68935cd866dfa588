"""The cells of a table: as rows while its layout is found, and then as arrays."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import limits
from .cells import Cell, as_label, is_missing, is_value

_PLAIN = {mark: re.compile(rf"[-+]?[0-9]+([{mark}][0-9]*)?([eE][-+]?[0-9]+)?") for mark in ".,"}


class Row(NamedTuple):
    number: int
    cells: list[Cell]

    def cell(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""

    def filled(self) -> list[int]:
        return [column for column, cell in enumerate(self.cells) if cell != ""]

    def is_comment(self) -> bool:
        first = str(self.cells[0])
        if not first.startswith("#") or is_missing(first):
            return False
        return first.startswith("# ") or not any(map(is_value, self.cells))


@dataclass
class Block:
    """Rows of a table. A cell is a number in `values`, or text in `texts`, or else it is empty."""

    rows: np.ndarray  # their numbers in the file
    lengths: np.ndarray  # how many cells each has, the empty ones included
    values: np.ndarray  # NaN where there is no plain number
    texts: dict[int, np.ndarray]  # by column; "" where there is no text

    @classmethod
    def of(cls, rows: Sequence[Row], as_text: Collection[int], decimal: str) -> "Block":
        lengths = np.array([len(row.cells) for row in rows], dtype=int)
        limits.check_entries((len(rows), lengths.max(initial=0)), "The table")
        values = np.full((len(rows), lengths.max(initial=0)), np.nan)
        block = cls(np.array([row.number for row in rows], dtype=int), lengths, values, {})
        is_plain = _PLAIN[decimal].fullmatch
        for at, row in enumerate(rows):
            for column, cell in enumerate(row.cells):
                if column not in as_text and (isinstance(cell, float) or is_plain(cell)):
                    values[at, column] = cell if isinstance(cell, float) else float(cell.replace(",", "."))
                elif cell != "":
                    block.text_column(column)[at] = as_label(cell) if isinstance(cell, float) else cell
        return block

    @classmethod
    def joined(cls, blocks: list["Block"]) -> "Block":
        """The blocks end to end. The list is emptied, to free its memory."""
        rows = np.concatenate([block.rows for block in blocks])
        lengths = np.concatenate([block.lengths for block in blocks])
        shape = (rows.size, max(block.values.shape[1] for block in blocks))
        limits.check_entries(shape, "The table")
        whole, end = cls(rows, lengths, np.empty(shape), {}), rows.size
        while blocks:
            block = blocks.pop()
            start, width = end - block.rows.size, block.values.shape[1]
            whole.values[start:end, :width], whole.values[start:end, width:] = block.values, np.nan
            for column, cells in block.texts.items():
                whole.text_column(column)[start:end] = cells
            end = start
        return whole

    def text_column(self, column: int) -> np.ndarray:
        if column not in self.texts:
            self.texts[column] = np.full(self.rows.size, "", dtype=object)
        return self.texts[column]

    def filled(self) -> np.ndarray:
        filled = ~np.isnan(self.values)
        for column, cells in self.texts.items():
            filled[:, column] |= cells != ""
        return filled

    def where(self, kept: np.ndarray) -> "Block":
        if kept.all():
            return self
        texts = {column: cells[kept] for column, cells in self.texts.items()}
        return Block(self.rows[kept], self.lengths[kept], self.values[kept], texts)

    def row(self, at: int) -> Row:
        cells: list[Cell] = ["" if np.isnan(value) else value for value in self.values[at].tolist()]
        for column, texts in self.texts.items():
            cells[column] = texts[at] or cells[column]
        return Row(int(self.rows[at]), cells)


class Grid(NamedTuple):
    """A table as its file gives it. The first rows show the layout; those of a long file follow in bulk."""

    name: str
    top: list[Row]
    # Both take the columns to keep as text, and the decimal mark. `whole` starts at a given row.
    whole: Callable[[int, Collection[int], str], Block | None] = lambda first, as_text, decimal: None
    rest: Callable[[Collection[int], str], Iterable[Block]] = lambda as_text, decimal: ()
    hides_errors: bool = False  # whether a cell such as #DIV/0! may pass for an empty one
