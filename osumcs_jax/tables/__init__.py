"""Tables in files, as people save them."""

from osumcs_jax.tables.reading import read_table
from osumcs_jax.tables.writing import write_table

__all__ = ["read_table", "write_table"]
