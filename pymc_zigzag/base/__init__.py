"""What every floor may use: checks of arguments, and how PyMC and ArviZ hold results."""
