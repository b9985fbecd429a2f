"""The names of the arrays in a time series."""

from collections.abc import Iterable, Sequence

SUBDOMAIN = "subdomain"
"""The cell data that numbers the subdomains, if there are several."""


def displaced(name: str) -> str:
    """What a field is called if another array has its name."""
    return f"{name} (field)"


def distinct(names: Sequence[str], whole: Sequence[bool], reserved: Iterable[str]) -> list[str]:
    """The names, changed where they clash.

    Args:
        names: What each array would be called.
        whole: Whether each is a whole field. Such a one gives way to a part of a mixed field.
        reserved: Names that none may have.
    """
    result, taken = list(names), set(reserved)
    for place in sorted(range(len(names)), key=whole.__getitem__):
        if result[place] in taken:
            while result[place] in taken.union(names):
                result[place] = displaced(result[place])
        taken.add(result[place])
    return result
