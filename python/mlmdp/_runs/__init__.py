"""Agents on environments: making, running, resuming, comparing and verifying them."""
