"""Reading a graph for its hyperparameters, and for what is affine in the other variables."""
