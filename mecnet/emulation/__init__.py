"""Drawn tasks in, records out: one control plane, above the SimPy data plane or the compiled one."""
