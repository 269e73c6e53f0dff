"""Running a simulator: external programs, their templates and outputs, and executors."""
