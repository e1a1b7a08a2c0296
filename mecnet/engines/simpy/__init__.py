"""The SimPy data plane, which is the reference: a task goes through a chain of stages."""
