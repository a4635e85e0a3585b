"""What can be wrong beyond single readings. Each family of hypotheses is one file."""
