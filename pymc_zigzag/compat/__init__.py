"""Every patch of another library, and every private name of one that is used."""
