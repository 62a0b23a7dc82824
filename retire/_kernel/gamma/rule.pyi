from retire._typing import Floats, Indices

class GammaRule:
    floor: float
    knots: Floats
    def __init__(
        self,
        raised: bool,
        tau: float,
        factor: float,
        floor: float,
        n: int,
        weights: Floats | None,
        untied: Indices | None,
        tie_distance: float,
        counts: tuple[int, int] | None = None,
    ) -> None: ...
    def __call__(self, resid: Floats) -> float: ...
