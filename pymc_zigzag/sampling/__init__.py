"""`sample`: the driver that runs many draws per compiled call."""
