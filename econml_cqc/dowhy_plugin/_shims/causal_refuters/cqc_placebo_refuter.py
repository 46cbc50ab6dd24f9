"""DoWhy's `cqc_placebo_refuter`."""

from econml_cqc.dowhy_plugin._refuters.placebo import PlaceboRefuter as CqcPlaceboRefuter

__all__ = ["CqcPlaceboRefuter"]
