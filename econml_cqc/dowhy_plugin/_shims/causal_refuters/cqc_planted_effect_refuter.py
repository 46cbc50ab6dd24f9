"""DoWhy's `cqc_planted_effect_refuter`."""

from econml_cqc.dowhy_plugin._refuters.planted import (
    PlantedEffectRefuter as CqcPlantedEffectRefuter,
)

__all__ = ["CqcPlantedEffectRefuter"]
