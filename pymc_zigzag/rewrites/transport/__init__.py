"""A change of variables that whitens a model's latent Gaussian part, given its hyperparameters.

With the hyperparameters `h` and the rest `x`, the graph gives `U ≈ ½ xᵀ Q(h) x - b(h)ᵀ x + c(h)`.
The chain samples `(h, ξ)`, where `x = Q⁻¹ b + L⁻ᵀ ξ` and `Q = L Lᵀ`. That is a triangular
transport map (Parno and Marzouk 2014). Any such map leaves the posterior exact; a poor one costs
only speed.
"""
