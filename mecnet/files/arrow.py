"""Imports pyarrow's modules at their first use, since importing is slow and many scenarios read no table."""

from importlib import import_module
from typing import Any


class _LazyModule:
    """Stands for a module, which is imported when one of its names is first looked up."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, member: str) -> Any:
        return getattr(import_module(self._name), member)


pa, pc, pq, csv = map(_LazyModule, ("pyarrow", "pyarrow.compute", "pyarrow.parquet", "pyarrow.csv"))
