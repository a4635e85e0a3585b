"""Many snapshots: the grid at each time, and the faults that last."""
