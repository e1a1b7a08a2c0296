"""The SimPy data plane, which is the reference: each task that leaves its device is a process."""
