"""Results on disk: archives, and the run folders that hold them."""

from femfg.storage import history  # noqa: F401  (it registers the field "run")
