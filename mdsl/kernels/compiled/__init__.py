"""The simplex method and the passes that numba compiles. Only `records` and `loading` import without it."""
