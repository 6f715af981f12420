"""The one list of families. The settings, `auto`, aggregation and storage all follow it."""

from collections.abc import Iterable

from clvspark.models.bg_bb import BGBBFamily
from clvspark.models.bg_nbd import BGNBDFamily, MBGNBDFamily
from clvspark.models.family import Family
from clvspark.models.gamma_gamma import GammaGammaFamily
from clvspark.models.ggom_nbd import GGomNBDFamily
from clvspark.models.mbg_cnbd import MBGCNBDFamily
from clvspark.models.pareto_nbd import ParetoNBDFamily
from clvspark.models.sarmanov import CorrelatedFamily
from clvspark.models.statistics import Statistic
from clvspark.models.subscriptions import BdWFamily, SBGFamily

# By their stored names. Where `auto` finds a tie, the earlier one wins.
_CLASSES: tuple[type[Family], ...] = (ParetoNBDFamily, BGNBDFamily, MBGNBDFamily, GGomNBDFamily, MBGCNBDFamily)
_CLASSES += (SBGFamily, BdWFamily, BGBBFamily, CorrelatedFamily, GammaGammaFamily)
FAMILIES: dict[str, Family] = {family.name: family() for family in _CLASSES}


def purchase_families() -> list[str]:
    """What `model.family` offers."""
    return [name for name, family in FAMILIES.items() if family.kind == "purchases" and not family.correlates]


def is_periodic(name: str) -> bool:
    """Whether that family needs `model.period`."""
    return name in FAMILIES and "period" in FAMILIES[name].option_names


def correlated_families() -> dict[str, Family]:
    """What `correlation` makes of each family that offers it."""
    return {family.correlates: family for family in FAMILIES.values() if family.correlates}


def statistics_of(families: Iterable[Family]) -> tuple[Statistic, ...]:
    """All that these families need from the log, each once."""
    return tuple({each.name: each for family in families for each in family.statistics}.values())
