"""What a model's graph means: its Ops, its entries, its jumps and its variables."""
