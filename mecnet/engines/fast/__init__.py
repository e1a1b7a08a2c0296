"""The compiled data plane: the stages of `emulation.stages` in one numba kernel, step for step."""
