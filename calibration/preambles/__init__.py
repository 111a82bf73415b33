"""The CFO and the IQ imbalance that 802.11a/g/n preambles show. A CFO is in radians a sample unless its name says."""
