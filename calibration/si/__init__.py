"""Measuring the self-interference that the analog stage leaves."""
