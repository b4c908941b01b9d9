"""Finds the centre and the scale of a number from a sample of its values. See "Scaling numbers"."""

from __future__ import annotations

RESERVOIR_SIZE = 64
RESERVOIR_HALF_LIVES = 10
CLIP = 8.0
MAX_GROWTH, MAX_SHRINKAGE = 4, 16
MIN_DIFFERING_FOR_CONTEXTS, MIN_DIFFERING_FOR_ACTIONS = 8, 3
MIN_TAIL_VALUES, MIN_TAIL_SHARE = 16, 1 / 8


def splitmix(number: int) -> int:
    """The output function of the SplitMix64 generator, which serves as a hash."""
    for shift, factor in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)]:
        number = (number ^ (number >> shift)) * factor % 2**64
    return number


def clip(value: float) -> float:
    return min(max(value, -CLIP), CLIP)


def _lower_quantile(values: list[float], q: float) -> float:
    return sorted(values)[int(q * (len(values) - 1))]


class Scaler:
    """The reservoir sample of one key's numbers, and the `centre` and `scale`, at first 0."""

    _bounds: tuple[float, float] | None = None
    _since_bounds: list[float]

    def __init__(self, for_actions: bool, half_life: float) -> None:
        self._for_actions, self._half_life = for_actions, half_life
        self.reservoir: list[float] = []
        self.count = self._offered = 0
        self.has_varied = False
        self.centre = self.scale = 0.0

    def observe(self, value: float, time: int) -> None:
        self.count += 1
        if self._bounds:
            self._since_bounds.append(value)
        if self._for_actions and value in self.reservoir:
            return
        self._offered += 1
        is_different = not self.scale and bool(self.reservoir) and value != self.reservoir[0]
        self.has_varied |= is_different
        if len(self.reservoir) < RESERVOIR_SIZE:
            self.reservoir.append(value)
            return
        population = min(self._offered, int(RESERVOIR_HALF_LIVES * min(self._half_life, 1e18)))
        place = splitmix(time) % max(population, RESERVOIR_SIZE)
        if is_different and place not in range(1, RESERVOIR_SIZE):
            place = 1
        if place < RESERVOIR_SIZE:
            self.reservoir[place] = value

    def _statistics(self) -> tuple[float, float, int]:
        """The reservoir's median, its scale, and how many of its values differ from the median."""
        median = _lower_quantile(self.reservoir, 0.5)
        distances = [abs(value - median) for value in self.reservoir if value != median]
        return median, _lower_quantile(distances, 0.75) if distances else 0.0, len(distances)

    def fit(self) -> None:
        """Take the reservoir's centre and scale, if it varies. No old samples may remain."""
        median, scale, _ = self._statistics()
        if scale:
            self.centre, self.scale = median, scale

    def fit_beside_old_samples(self) -> None:
        """Old samples will count as lying at the centre, so a feature's centre seldom moves."""
        median, scale, _ = self._statistics()
        if self._for_actions and not self.scale and len(set(self.reservoir)) == 2:
            median = self.reservoir[0]
        elif self._for_actions and self.scale and abs(median - self.centre) <= MAX_GROWTH * scale:
            median = self.centre
        self.centre, self.scale = median, scale

    def is_out_of_date(self) -> bool:
        median, scale, differing = self._statistics()
        needed = MIN_DIFFERING_FOR_ACTIONS if self._for_actions else MIN_DIFFERING_FOR_CONTEXTS
        has_moved = abs(median - self.centre) > MAX_GROWTH * self.scale
        fits = self.scale <= MAX_SHRINKAGE * scale and scale <= MAX_GROWTH * self.scale
        return differing >= needed and (has_moved or not fits)

    def scaled(self, value: float) -> float:
        return clip((value - self.centre) / self.scale)

    def crossed_bounds(self) -> dict[int, float]:
        """The bounds that many numbers have passed since `renew_bounds`, by side: -1 or 1."""
        if not self._bounds:
            return {}
        needed = max(MIN_TAIL_VALUES, MIN_TAIL_SHARE * len(self._since_bounds))
        return {
            side: bound
            for side, bound in zip((-1, 1), self._bounds, strict=True)
            if sum(side * value > side * bound for value in self._since_bounds) >= needed
        }

    def renew_bounds(self) -> None:
        if len(self.reservoir) == RESERVOIR_SIZE:
            self._bounds, self._since_bounds = (min(self.reservoir), max(self.reservoir)), []
