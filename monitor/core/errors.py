"""The one error that users are meant to read."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import SequenceMatcher, get_close_matches


class InputError(ValueError):
    """A file, setting or argument is wrong. The message names the cause and a likely fix."""


class SettingError(InputError):
    """A mistake at a key of the plant file. Raised in a table, the key is relative to it."""

    def __init__(self, key: Sequence[str | int], problem: str) -> None:
        super().__init__(tuple(key), problem)
        self.key = tuple(key)
        self.problem = problem

    def __str__(self) -> str:
        parts = (f"[{part}]" if isinstance(part, int) else f".{_toml(part)}" for part in self.key)
        return f"{''.join(parts).removeprefix('.')}: {self.problem}" if self.key else self.problem


def _toml(key: str) -> str:
    return key if re.fullmatch(r"[\w-]+", key) else json.dumps(key, ensure_ascii=False)


@contextmanager
def blaming(path: object) -> Iterator[None]:
    """Put the plant file's name in front of any mistake in a setting."""
    try:
        yield
    except SettingError as error:
        raise InputError(f"{path}: {error}" if path else str(error)) from None


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a hint at the nearest choice, to append to a message, or nothing.

    >>> suggest("windwo", ["window", "share"])
    " Did you mean 'window'?"
    """
    folded = {choice.casefold(): choice for choice in choices}
    typed = word.casefold()[:200]
    near = get_close_matches(typed, folded)
    # Among near ones, prefer the same letters in another order.
    best = max(near, key=lambda name: SequenceMatcher(None, typed, name).quick_ratio(), default="")
    return f" Did you mean {folded[best]!r}?" if best else ""


def listing(names: Iterable[str], most: int = 12) -> str:
    """Join names for a message, cutting a long list short.

    >>> listing(["F1", "F2", "F3"], most=2)
    'F1, F2 and 1 more'
    """
    names = list(names)
    if len(names) > most:
        return f"{', '.join(names[:most])} and {len(names) - most} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
