"""A hardware-in-the-loop testbed for in-band full-duplex OFDM."""
