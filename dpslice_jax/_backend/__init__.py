"""The only code that knows XLA, the device or the version of jaxlib.

A kernel is written once against `Backend`, and is handed one when it is run.
"""

from dpslice_jax._backend.arrays import ARRAYS
from dpslice_jax._backend.base import Backend
from dpslice_jax._backend.cpu import choose
from dpslice_jax._backend.one_function import PerformanceWarning
from dpslice_jax._backend.portable import anywhere

__all__ = ["ARRAYS", "Backend", "PerformanceWarning", "anywhere", "choose"]
