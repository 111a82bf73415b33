"""Measuring a front end."""
