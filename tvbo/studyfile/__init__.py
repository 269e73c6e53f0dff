"""A study in a TOML file: its keys, its formulas, and the tables of runs that go with it."""
