"""The Zig-Zag process on plain arrays, compiled by Numba. Nothing here knows about PyMC."""
