"""Measuring IQ imbalance and DC, with a known transmission or without one."""
