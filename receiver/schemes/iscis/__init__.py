"""ISCIS: iterative semi-blind CFO estimation, SI cancellation and detection with zero padding (Liu and others)."""
