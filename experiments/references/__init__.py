"""Right answers that rest on no surrogate."""
