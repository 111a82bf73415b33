"""The `duplex` link: a practical scheme for radios with one antenna or more."""
