"""One snapshot, step by step, and whether it succeeded. Arrays in, arrays out."""
