"""What composes the other packages: a plan, a run, a sweep, the paper's figures."""
