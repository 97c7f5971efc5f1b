"""Changes of variables: their interface, the whitening and the marginal transforms."""
