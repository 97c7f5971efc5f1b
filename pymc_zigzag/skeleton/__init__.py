"""The continuous path: how it is stored, and averages along it."""
