"""The user's names and texts, as they go into a program."""

from typing import Any

from fpmodel.plans.result import named_values


def by_name(leaves: list[Any]) -> dict[str, Any]:
    """Variables or parameters under the names that a Result would give them."""
    names = named_values(leaves, {leaf.id: {} for leaf in leaves})  # type: ignore[misc]
    return dict(zip(names, leaves, strict=True))
