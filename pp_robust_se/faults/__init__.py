"""What can be wrong, the search for it, and the uncertainty that it leaves."""
