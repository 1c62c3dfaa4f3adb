"""Fields for other viewers: ParaView and PyVista."""
