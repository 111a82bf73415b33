"""ISB: the iterative semi-blind receiver for short frames with a cyclic prefix."""
