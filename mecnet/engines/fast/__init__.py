"""The compiled data plane: the SimPy engine's arithmetic in one numba kernel, step for step."""
