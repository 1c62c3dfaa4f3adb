"""The checks behind ``femfg verify``: exact solutions, orders, and backend against backend."""
