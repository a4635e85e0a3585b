"""Many snapshots: the grid at each time, and the errors that last."""
