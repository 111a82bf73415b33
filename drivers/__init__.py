"""Samples to and from radios."""
