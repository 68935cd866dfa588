"""How large a model and its data may be. Each limit is tested before the work that it guards."""

import math
from collections.abc import Iterable

from ..errors import ModelError

MODEL_BYTES = 10 * 2**20
TABLE_BYTES = 256 * 2**20
ARRAY_BYTES = 2 * 2**30
NESTING = 100
LOOP_PASSES = 1_000_000
ENTRIES = 100_000_000
KEPT_ENTRIES = 500_000_000
OPERATIONS = 10_000_000


def check_entries(shape: Iterable[int], what: str = "This") -> None:
    """Refuse an array of this shape before it is allocated."""
    sizes = tuple(int(size) for size in shape)
    if math.prod(max(size, 1) for size in sizes) > ENTRIES:
        extent = " × ".join(f"{size:,}" for size in sizes)
        raise ModelError(f"{what} would have {extent} entries; the limit is {ENTRIES:,}.")
