from mlmdp_fast.lsvi.rules.ladder import Ladder

class EpisodeLadder(Ladder):
    def __init__(
        self, alpha: float | None, levels: int, skipped: int, has_columns: bool, n_actions: int = 0
    ) -> None: ...
