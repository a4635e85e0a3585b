"""One snapshot: the objective, and the search for its minimum. Arrays in, arrays out."""
