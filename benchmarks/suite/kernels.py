from .cases import KERNELS, SIZES, kernel_call


class Kernels:
    params = (sorted(KERNELS), [*SIZES, 1_000_000])
    param_names = ("kernel", "n")
    rounds, repeat, warmup_time = 1, 5, 0.01

    def setup(self, name: str, n: int) -> None:
        self.call = kernel_call(name, n)

    def time_call(self, name: str, n: int) -> None:
        self.call()
