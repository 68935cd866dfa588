"""The bulk of a text table, by pandas. It gives up wherever the lines are not one row each of one table."""

import csv
import io
import warnings
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import compress, islice
from pathlib import Path
from typing import Any

import numpy as np

from .grid import Block
from .separators import ONE_COLUMN

# The usual ways to say that a cell is blank. A column with any other is read as text, which is slower.
_BLANKS = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "null", "NULL", "None", "-", "?"]


def split_cells(lines: Iterable[str], separator: str) -> Any:
    """A csv reader, for which any run of spaces and tabs can be one separator."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)


@dataclass
class BulkReader:
    separator: str
    decimal: str
    as_text: Collection[int]

    def file(self, path: Path, above: int, width: int) -> Block | None:
        """All but the first lines of a UTF-8 file. Given the path, pandas can use several threads."""
        count, piece, spaced = -above, b"", False
        with path.open("rb") as raw:
            for piece in iter(lambda: raw.read(2**20), b""):
                count += int(np.count_nonzero(np.frombuffer(piece, np.uint8) == ord("\n")))
                spaced = spaced or b" " in piece
                if b"\0" in piece:
                    return None
        count += not piece.endswith(b"\n")
        frame = self._frame(path.resolve(), count, width, skiprows=above, skipinitialspace=spaced)
        if frame is None or frame.shape[1] != width:
            return None
        # A stray word leaves its column a mixture of text and numbers.
        if any(kind.kind not in "fiu" and at not in self.as_text for at, kind in enumerate(frame.dtypes)):
            return None
        with path.open(encoding="utf-8", errors="replace", newline="\n") as file:
            return self._block(frame, above + 1, islice(file, above, None))

    def text(self, text: str, first: int, count: int) -> Block | None:
        width = len(next(split_cells([text.partition("\n")[0]], self.separator)))
        frame = self._frame(io.BytesIO(text.encode()), count, width, skipinitialspace=True, low_memory=False)
        return None if frame is None else self._block(frame, first, text.split("\n"))

    def _frame(self, source: Any, count: int, width: int, **keywords: Any) -> Any:
        import pandas as pd

        if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):
            keywords["float_precision"] = "round_trip"  # Their default can get the last digit wrong.
        columns = {*range(width), *self.as_text}
        keywords |= {
            "sep": {" ": r"\s+", ONE_COLUMN: "\x1f"}.get(self.separator, self.separator),
            "decimal": self.decimal,
            "dtype": dict.fromkeys(self.as_text, object) or None,
            "na_values": {column: [""] if column in self.as_text else _BLANKS for column in columns},
            "keep_default_na": False,
            "skip_blank_lines": False,
        }
        try:
            with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
                frame = pd.read_csv(source, header=None, engine="c", compression=None, **keywords)
        except ValueError:
            return None
        return frame if len(frame) == count else None

    def _block(self, frame: Any, first: int, lines: Iterable[str]) -> Block | None:
        count, width = frame.shape
        texts = {
            column: np.array([str(cell).strip() for cell in frame[column].astype(object).fillna("")], object)
            for column, kind in enumerate(frame.dtypes)
            if kind.kind not in "fiu"
        }
        for column in texts:
            frame[column] = np.nan
        block = Block(np.arange(first, first + count), np.full(count, width), frame.to_numpy(float), texts)
        for at, cell in enumerate(texts.get(0, ())):
            if cell.startswith(("#", "```")) and (cell[0] != "#" or block.row(at).is_comment()):
                return None
        # pandas does not tell a short row from one that ends in blanks, nor an empty row from one of n/a.
        unclear = texts[width - 1] == "" if width - 1 in texts else np.isnan(block.values[:, -1])
        places = np.flatnonzero(unclear).tolist()
        for at, line in zip(places, compress(lines, unclear.tolist()) if places else (), strict=False):
            simple = '"' not in line and self.separator != " "
            cells = (
                line.split(self.separator)
                if simple
                else next(split_cells([line.rstrip("\r\n")], self.separator))
            )
            block.lengths[at] = len(cells)
            if cells and cells[0].strip() in _BLANKS and not block.row(at).filled():
                said = next((column for column, cell in enumerate(cells) if cell.strip()), None)
                if said is not None:
                    block.text_column(said)[at] = cells[said].strip()
                elif width == 1 and '"' in line:
                    return None
        return block
