"""The seasons of the monitor's slow twin, as in simd/rings.h and simd/visits.h."""

import math
import statistics
import struct
from types import SimpleNamespace

from fastumed._monitor.settings import CONSTANTS as C
from tests.monitor.slow_distribution import (
    DOWN,
    UP,
    clip,
    evidence,
    is_beyond,
)
from tests.monitor.slow_learning import Level


def in_16_bits(rate):
    [bits] = struct.unpack("I", struct.pack("f", max(rate, 1 / C.HUGE_RATE)))
    return struct.unpack("f", struct.pack("I", (bits + 2**14 + 2**7) >> 15 << 15))[0]


def power_over(roughness):
    return 2 ** (math.floor(math.log2(min(roughness, 128))) + 1) if roughness >= 2**-7 else 0


class Ring:
    def __init__(self, period, size, kept):
        self.period, self.size, self.steps, self.kept = period, size, period / size, kept
        self.visits, self.rough = [[] for _ in range(size)], [[] for _ in range(size)]
        self.usual, self.floor, self.values = [0] * size, [0] * size, []
        self.factor = self.other = 1
        self.contrast = self.trust = self.flat = 0

    def place(self, tick):
        return (tick % self.period + 0.5) / self.steps

    def share(self, contrast, enough):
        return clip(max(contrast / enough - 1, 1 - C.CHANCE_CONTRAST / (self.trust + C.TINY)), 0, 1)


def blended(usual, simpler, share, visits):
    return (1 - share) * simpler + share * max(
        usual, min(C.UNSEEN_EVENTS / max(visits, 1), simpler)
    )


class Seasons(Level):
    """The seasons, in events a box."""

    def restart(self, rate, exposure):
        super().restart(rate, exposure)
        self.scale = self.slow_scale = self.trough = 1
        self.slope = self.roughness = self.visits = self.visited = 0
        kept = [self.watch.visits, 3, 3]
        self.rings = [Ring(*ring, kept[place]) for place, ring in enumerate(self.seasons)]

    def box_model(self, ring):
        exposure, typical = self.exposure * ring.steps, self.level * self.exposure

        def spread(side, mean, wander):
            linear, square = self.terms(typical, self.dispersion_on(side, 1 / (typical + 1)))
            return linear + ((square + C.LEAST_DISPERSION) / ring.steps + wander) * mean

        level = max(self.level * exposure, 1 / C.LARGEST_COUNT)
        return SimpleNamespace(level=level, unit=self.scale * exposure, spread=spread)

    def usual_of(self, visits, simpler, model):
        events = [visit * model.unit for visit in visits]
        median = statistics.median(events + [simpler] * (len(events) % 2 == 0))
        variance = (median + 1) * model.spread(DOWN, median, self.wander.value)
        agreeing = [one for one in events if abs(one - median) <= C.AGREEMENT * math.sqrt(variance)]
        return statistics.fmean(agreeing) if agreeing else median, len(agreeing)

    def contrast_of(self, usual, simpler, visits, model):
        mean = simpler + C.UNSEEN_EVENTS / max(visits, 1)
        spread, low = (
            model.spread(side, mean, C.WANDER_IN_BOX * self.wander.value) for side in (UP, DOWN)
        )
        spread = min(spread, C.LARGEST_MISFIT * low) if usual < simpler else spread
        return 2 * visits * max(evidence(usual + mean - simpler, mean, spread), 0)

    def short_forecast(self, box):
        ring, model = self.rings[0], self.box_model(self.rings[0])
        visits, usual = len(ring.visits[box]), ring.usual[box] * model.unit
        contrast = self.contrast_of(usual, model.level, visits, model)
        share = ring.share(contrast, C.CERTAIN) * (visits > 1)
        return blended(usual, model.level, share, visits), usual, contrast, share

    def dispersion_within(self, ring, events):
        return (self.box_model(ring).spread(DOWN, events, 0) - 1) / events * ring.steps

    def is_visit(self, ring):
        return not (self.incident and self.incident.age > ring.period)

    def record(self, ring, box, events, exposure):
        visit = in_16_bits(events / exposure / self.slow_scale)
        ring.visits[box] = [visit, *ring.visits[box]][: ring.kept]

    def leave_short(self, ring, box):
        values, ring.values, model = ring.values, [], self.box_model(ring)
        if not values:
            return
        events, exposure = map(sum, zip(*values, strict=True))
        smooth = events
        if ring.steps > 1:
            rough = events and sum(x * x / e for x, e in values) * exposure / events**2 - 1
            rough = power_over(rough and rough - C.CLIP * ring.steps / events)
            usual = self.dispersion_within(ring, events) if events else 0
            if rough >= power_over(C.LEAST_ROUGHNESS / 2 + usual):
                rate = self.level * math.prod(each.factor for each in self.rings)
                smooth = clip(rate * exposure, min(x / e for x, e in values) * exposure, events)
            events = smooth if not self.roughness and len(ring.visits[box]) > 1 else events
        for longer in self.rings[1:]:
            longer.values.append((smooth, exposure))
        if not self.is_visit(ring):
            return
        if ring.steps > 1:
            ring.rough[box] = [rough, *ring.rough[box]][:4]
            count = min(x / e for x, e in values) * exposure / ring.steps
            count += (1 - 1 / ring.steps) * math.sqrt(
                count * model.spread(DOWN, count * ring.steps, 0)
            )
            if rough >= power_over(C.LEAST_ROUGHNESS):
                ring.floor[box] = in_16_bits(count * ring.steps / exposure / self.slow_scale)
        self.record(ring, box, events, exposure)
        usual = self.usual_of(ring.visits[box], model.level, model)[0]
        ring.usual[box], self.visited = in_16_bits(usual / model.unit), True
        if (self.visits, len(ring.visits[(box + 1) % ring.size])) == (1, 2):
            self.wander.hold_under(C.LEAST_DISPERSION)
        self.slow_scale += (self.scale - self.slow_scale) / ring.size / C.SCALE_TURNS

    def leave_long(self, ring, box):
        values, ring.values = ring.values, []
        if values and self.is_visit(ring):
            if ring.visits[box]:
                ring.trust += (min(ring.contrast, C.CERTAIN) - ring.trust) / ring.size
            self.record(ring, box, *map(sum, zip(*values, strict=True)))

    def bound_variances(self, ring):
        model, squares, poisson, unit, degrees = self.box_model(ring), 0, 0, 0, 0
        for visits in ring.visits:
            if len(events := [visit * model.unit for visit in visits[:3]]) > 1:
                mean, count = statistics.fmean(events), len(events) - 1
                weight = count / (mean + model.level + 1) ** 2
                squares += weight * statistics.variance(events)
                poisson, unit = poisson + weight * mean, unit + weight * mean**2
                degrees += min(4 * weight * mean**2, count)
        if degrees > 1:
            margin = C.VISIT_MARGIN * (1 + C.YOUTH / (degrees + 1))
            most = clip((margin * squares - poisson) / unit, 0, C.MOST_DISPERSION) + 2**-16
            most += 2 * most**2
            self.dispersion.hold_under(most * ring.steps)
            self.low_dispersion = min(self.low_dispersion, most * ring.steps)
            self.wander.hold_under(most * (1 + ring.steps / C.RECENT_VALUES))

    def end_turn(self, ring):
        self.bound_variances(ring)
        self.visited = False
        if self.incident and self.incident.age > ring.period / 2:
            return
        forecasts = [self.short_forecast(box) for box in range(ring.size)]
        self.level *= statistics.fmean(f[0] for f in forecasts) / self.box_model(ring).level
        ring.trust = sum(min(f[2], C.CERTAIN) for f in forecasts) / sum(map(bool, ring.visits))

    def enter_short(self, ring, box):
        model, self.visits = self.box_model(ring), len(ring.visits[box])
        events, usual, contrast, share = self.short_forecast(box)
        plausible = ring.share(contrast, C.PLAUSIBLE) * (self.visits > 0)
        ring.factor = events / model.level
        ring.other = blended(usual, model.level, plausible, self.visits) / events
        if ring.steps > 1:
            before, after = box - 1, (box + 1) % ring.size
            left = usual - ring.usual[before] * model.unit
            right = ring.usual[after] * model.unit - usual
            known = bool(ring.visits[before] and ring.visits[after]) and left * right > 0
            self.slope = known * clip(min(left, right, key=abs) * share / events, -1, 1)
            rough = sorted([0, 0, *ring.rough[box]])[-2] - self.dispersion_within(ring, events)
            self.roughness = rough * (rough > C.LEAST_ROUGHNESS)
            self.trough = min(ring.floor[box] * model.unit / events, 1) if self.roughness else 1

    def enter_long(self, ring, box):
        short, model, visits = self.rings[0], self.box_model(ring), ring.visits[box]
        count = round(ring.steps / short.steps)
        simpler = sum(self.short_forecast((box * count + j) % short.size)[0] for j in range(count))
        usual, agreeing = self.usual_of(visits, simpler, model)
        ring.contrast = self.contrast_of(usual, simpler, agreeing, model)
        share = ring.share(ring.contrast, C.CERTAIN) * (len(visits) > 1)
        events = other = blended(usual, simpler, share, len(visits))
        if visits:
            latest = visits[0] * model.unit
            latest = latest if len(visits) < 3 else statistics.median([latest, usual, simpler])
            share = ring.share(self.contrast_of(latest, simpler, len(visits), model), C.PLAUSIBLE)
            other = blended(latest, simpler, share, len(visits))
        ring.factor, ring.other = events / simpler, other / events
        ring.flat = simpler / model.level

    def turn(self):
        for ring in self.rings:
            left, entered = (int(ring.place(max(self.tick - back, 0))) for back in (1, 0))
            if left != entered and ring is self.rings[0]:
                self.leave_short(ring, left)
                if entered < left and self.visited:
                    self.end_turn(ring)
                self.enter_short(ring, entered)
            elif left != entered:
                self.leave_long(ring, left)
                self.enter_long(ring, entered)

    def forecast(self):
        """Returns the factor of all seasons, and the relative variance of its shape."""
        offset = self.rings[0].place(self.tick) % 1 - 0.5 if self.rings else 0
        factor, error = 1 + self.slope * offset, 0
        for ring in self.rings:
            flat = ring.flat or factor
            factor = flat if is_beyond(ring.factor, C.UNLIKE) else factor
            error += (min(C.SHAPE_ERROR * abs(ring.factor - 1), 1) * min(factor / flat - 1, 1)) ** 2
            factor *= ring.factor
        return factor, error
