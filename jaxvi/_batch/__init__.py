"""`solve_batch`: axes, chunks, devices and schedules."""
