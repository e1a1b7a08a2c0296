"""The control plane: what stations do over time, as SimPy processes."""
