"""A plant file's [input] table."""

from monitor.plant.settings import Settings


class InputSettings(Settings):
    """How to read the unit's files and messages, where they do not say so themselves."""

    ignore: tuple[str, ...] = ()
    """Columns that are not tags, such as labels."""
