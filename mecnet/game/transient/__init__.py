"""Edge delay when tasks join the CPU at different times. It uses a mean-field approximation, corrected by
that approximation's error on exponential tasks, which can be solved exactly."""
