"""Ettus USRPs, through the Python API of UHD."""
