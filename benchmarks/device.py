"""For the owner of a GPU: check that the sampler is exact there, and print the speed table.

Run: python -m benchmarks.device

It needs `pip install -e ".[cuda,test]"` and a C compiler, and runs on whatever device JAX finds.
"""

import subprocess
import sys
from pathlib import Path

CHECKS = ("tests/test_accelerators.py", "tests/test_float32.py", "tests/test_streams.py")


def main():
    for command in (["pytest", "-q", "-k", "not cpu", *CHECKS], ["benchmarks.speed"]):
        subprocess.run([sys.executable, "-m", *command], check=True, cwd=Path(__file__).parents[1])


if __name__ == "__main__":
    main()
