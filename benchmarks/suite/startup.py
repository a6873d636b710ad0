"""Each of these runs in a new process."""

import subprocess
import sys

from .cases import SMALL_SOLVE


class Startup:
    rounds, repeat, number = 1, 2, 1

    def setup(self) -> None:
        subprocess.run([sys.executable, "-c", SMALL_SOLVE], check=True)

    def timeraw_warm(self) -> str:
        return SMALL_SOLVE

    def timeraw_cold(self) -> tuple[str, str]:
        empty_cache = "folder = tempfile.TemporaryDirectory()"
        point_at_it = "os.environ['NUMBA_CACHE_DIR'] = folder.name"
        return SMALL_SOLVE, f"import os, tempfile; {empty_cache}; {point_at_it}"
