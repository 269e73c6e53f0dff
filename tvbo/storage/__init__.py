"""The store of a study, and tables of runs."""
