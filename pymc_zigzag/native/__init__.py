"""What compiled loops are made of: structs, calls by address, and their cache."""
