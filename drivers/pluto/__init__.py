"""The ADALM-Pluto, through pyadi-iio and libiio. See docs/pluto.md."""
