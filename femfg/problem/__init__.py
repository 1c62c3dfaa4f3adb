"""What is asked: domain, fields, flow and costs. Immutable, and checked when built."""
