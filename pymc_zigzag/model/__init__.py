"""From a PyMC model to functions of one flat vector."""
