"""``python -m fastvi``."""

from ._cli import main

raise SystemExit(main())
