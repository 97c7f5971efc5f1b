"""What draws and their gradients teach: the whitening, the speeds and the pace."""
