"""The error that all bad input derives from."""

import difflib
from collections.abc import Iterable


class ModelError(ValueError):
    """A model, its data or an option cannot be used; the message names the cause and the place."""


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to a mistyped one, or nothing."""
    nearest = difflib.get_close_matches(str(name), list(known), n=1)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""
