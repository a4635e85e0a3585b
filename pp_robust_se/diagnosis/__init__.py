"""What can be trusted: bad readings and their causes, observability, and uncertainty."""
