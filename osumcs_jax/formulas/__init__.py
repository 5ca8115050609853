"""A table, a formula and the roles of its columns become arrays. Nothing here loads JAX."""
