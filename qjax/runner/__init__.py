"""Running a study, chunk by chunk, in this process or on a cluster."""
