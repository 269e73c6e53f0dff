"""What the methods share: the runs so far, their surrogates, estimates, and the goal."""
