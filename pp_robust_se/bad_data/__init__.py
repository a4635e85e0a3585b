"""Single readings: which of them to reject, and how noisy the others are."""
