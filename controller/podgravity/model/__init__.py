"""What podgravity knows about a cluster, with no trace of where it was read from."""
