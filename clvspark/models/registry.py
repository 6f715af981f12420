"""Every family by its stored name."""

from __future__ import annotations

from clvspark.models.bg_nbd import BGNBDFamily, MBGNBDFamily
from clvspark.models.family import Family
from clvspark.models.gamma_gamma import GammaGammaFamily
from clvspark.models.ggom_nbd import GGomNBDFamily
from clvspark.models.pareto_nbd import ParetoNBDFamily
from clvspark.models.sarmanov import CorrelatedFamily

# What `model.family` offers.
PURCHASE_FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        ParetoNBDFamily(),
        BGNBDFamily(),
        MBGNBDFamily(),
        GGomNBDFamily(),
    )
}
CORRELATED: dict[str, Family] = {ParetoNBDFamily.name: CorrelatedFamily()}
FAMILIES = PURCHASE_FAMILIES | {family.name: family for family in (*CORRELATED.values(), GammaGammaFamily())}
