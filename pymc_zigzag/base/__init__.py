"""Checks of arguments, messages from workers, and samplers' stats."""
