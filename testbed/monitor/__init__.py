"""The live monitor: a page on loopback that shows a stream while it runs.

link (a receiver's spans) ──┬─> board ─> server ─> page/
tuning (SI readings) ───────┘
"""
