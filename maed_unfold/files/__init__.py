"""Reading and writing checkpoints, channel pools, array files and recordings."""
