"""Wording that `check`, `reconcile` and `power` share."""

from collections.abc import Mapping, Sequence

from monitor.core.errors import listing


def number(value: float | None, digits: int = 4) -> str:
    """Write a number for a table, with a dash for none.

    >>> number(12345.678), number(0.000123456), number(None)
    ('12346', '0.0001235', '-')
    """
    if value is None:
        return "-"
    return f"{value:.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:.{digits}g}"


def causes(group: Mapping[str, Sequence[str]]) -> str:
    """Name the tags and leaks of a group."""
    return listing([*group["tags"], *(f"a leak at {name}" for name in group["leaks"])])
