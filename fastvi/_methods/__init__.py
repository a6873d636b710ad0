"""The five methods, one a file, the pieces that they share, and scaling and acceleration."""

from .adm import ADM
from .lqp import LQP
from .padm import PADM
from .pdpcm import PDPCM
from .ppdm import PPDM
from .settings import Settings

METHODS: dict[str, type[Settings]] = {kind.name: kind for kind in (ADM, PPDM, PDPCM, LQP, PADM)}
