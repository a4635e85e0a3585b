"""What a set of meters can determine, and which meters to add."""
