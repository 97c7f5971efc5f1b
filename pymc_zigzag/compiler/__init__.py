"""From the graph of logp to machine code, with PyTensor's compiler to fall back on."""
