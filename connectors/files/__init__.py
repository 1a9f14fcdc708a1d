"""Reading tables of samples from files."""

from connectors.files.table import Table, open_table

__all__ = ["Table", "open_table"]
