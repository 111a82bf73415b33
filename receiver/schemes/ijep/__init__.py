"""MIMO-OFDM whose cyclic prefix is shorter than the channel, after Prieto del Amo and Fernández-Getino García."""
