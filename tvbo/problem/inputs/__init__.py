"""The kinds of input, and their dependence on each other and on the design."""
