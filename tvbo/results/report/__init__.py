"""One page about a result, for someone who checks it."""
