"""A formula's design, learned from data that come in chunks."""
