"""Bits to samples and back. Nothing here reads, writes or prints."""
