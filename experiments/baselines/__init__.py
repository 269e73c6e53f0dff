"""Methods to compare tvbo with. Each takes a benchmark and a replication, and returns a record.

None counts its own calls: the benchmark that it is given does, one for each point at which the
simulator is evaluated, at one instant or state, or over one history.
"""
