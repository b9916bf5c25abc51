"""Running a function of a batch of points: devices, chunks, threads and progress, and raising a truncation."""
