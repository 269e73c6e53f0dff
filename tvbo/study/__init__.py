"""Running a method: ask and tell, the loop, the options, and the two verbs."""
