"""Fields for other viewers: ParaView, PyVista and xarray."""
