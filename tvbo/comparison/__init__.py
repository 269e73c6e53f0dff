"""Methods against methods: replications are run, judged, kept, and put in a table and a plot."""
