"""ISB: the iterative semi-blind receiver for short frames with a cyclic prefix (Liu and others, IEEE JSAC 37(4), 2019)."""
