"""What a run locates: a bulletin, under options."""

import dataclasses

from jaxloc.bulletin.matching import Bulletin
from jaxloc.catalogue.options import Options


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Catalogue(Bulletin):
    """A bulletin, with the options under which it is located."""

    options: Options

    @classmethod
    def of(cls, bulletin: Bulletin, options: Options) -> "Catalogue":
        options.check_against(bulletin.model)
        return cls(**vars(bulletin), options=options)
