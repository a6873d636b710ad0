import re
from pathlib import Path

from .cases import KERNELS, SIZES, kernel_call

# From this checkout's source: asv picks a parameter by its position, in every commit that it times.
_SOURCES = (Path(__file__).parents[2] / "kernels/fastvi_kernels").rglob("*.py")
_DEFINITION = re.compile(r"^@kernel\((?!.*TASK).*\ndef (\w+)", re.MULTILINE)
NAMES = sorted(name for file in _SOURCES for name in _DEFINITION.findall(file.read_text("utf-8")))


class Kernels:
    params = (NAMES, [*SIZES, 1_000_000])
    param_names = ("kernel", "n")
    rounds, repeat, warmup_time = 1, 5, 0.01

    def setup(self, name: str, n: int) -> None:
        if name not in KERNELS:
            raise NotImplementedError
        self.call = kernel_call(name, n)

    def time_call(self, name: str, n: int) -> None:
        self.call()
