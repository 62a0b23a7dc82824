"""Each score over one minus its row's leverage."""

from typing import ClassVar

from retire.inference.covariance.hc2 import HC2


class HC3(HC2):
    power: ClassVar = 1.0


TYPE = HC3()
