"""``python -m femfg``, which is the command ``femfg``."""

from femfg.cli import main

raise SystemExit(main())
