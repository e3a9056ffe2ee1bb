"""The monitor's step for one stream, in plain Python and double precision.

It reads the kernel's table of constants, and keeps visits in lists and incidents in objects.
"""

import math
import statistics
import struct
from types import SimpleNamespace

from fastumed._monitor.settings import CONSTANTS as C


def clip(value, low, high):
    return min(max(value, low), high)


def as_mean(count):
    return clip(count, C.LEAST_MEAN, C.LARGEST_COUNT)


def softened(x, mean):
    return (x + C.FEW_EVENTS) / (mean + C.FEW_EVENTS)


def in_16_bits(rate):
    [bits] = struct.unpack("I", struct.pack("f", max(rate, 1 / C.HUGE_RATE)))
    return struct.unpack("f", struct.pack("I", (bits + 2**14) >> 15 << 15))[0]


def evidence(x, mean, spread):
    a = (spread - 1) / mean
    of_count = x * math.log(x / mean) if x else 0
    return of_count - (x + 1 / a) * math.log1p(a * (x - mean) / spread)


def upper_limit(mean, spread, bar):
    return mean + math.sqrt(2 * bar * mean * spread) + bar * (2 * spread - 1) / 3


def lower_limit(mean, spread, bar):
    u = (spread - 0.5) * math.sqrt(2 * bar / (mean * spread))
    y = min(u * u / 2 + u / (1 + u / 3 + u * u / 10), 60) / 16
    return mean * (spread / (1 + y + y * y / 2) ** 16 - 0.5) / (spread - 0.5)


class Variance:
    """A slow estimate, held near a quick one."""

    def __init__(self, start):
        self.slow = self.quick = start

    @property
    def value(self):
        return max(self.slow, 0)

    def learn(self, excess, share, gain, quick_gain, noise, most):
        if share:
            self.quick = clip(
                self.quick + share * max(gain, quick_gain) * (excess - self.quick), -1, most
            )
            ceiling = min(C.QUICK_FACTOR * max(self.quick, 0) + noise, most)
            self.slow = clip(self.slow + share * gain * (excess - self.slow), -noise, ceiling)


class Ring:
    def __init__(self, period, size, kept):
        self.period, self.size, self.steps, self.kept = period, size, period / size, kept
        self.visits, self.rough = [[] for _ in range(size)], [[] for _ in range(size)]
        self.usual, self.values = [0] * size, []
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


class Stream:
    """`rows` has each incident's start, end, kind, expected count, score, last tick and outcome."""

    def __init__(self, watch, seasons):
        self.watch, self.seasons = SimpleNamespace(**watch), seasons
        self.tick, self.seen, self.far_off, self.previous, self.rows = -1, 0, 0, 0, []
        self.restart(0, 1)
        self.dispersion = Variance(0)  # until the first value

    def restart(self, rate, exposure):
        self.level, self.exposure = rate, exposure
        self.information = rate * exposure / (1 + rate * exposure)
        self.dispersion, self.wander, self.curvature = (
            Variance(C.FIRST_DISPERSION),
            Variance(0),
            0.5,
        )
        self.learnt = self.recent_count = self.recent_mean = self.sum = self.far_off = 0
        self.run, self.habits, self.incident = [0, 0], {1: 1, -1: 1}, None
        self.scale = self.slow_scale = 1
        self.slope = self.roughness = self.visits = 0
        self.rings = [Ring(*ring, 3 if place else 7) for place, ring in enumerate(self.seasons)]

    def terms(self, typical):
        a = self.dispersion.value
        return 1 + a * ((1 - self.curvature) * typical + 1), a * self.curvature + C.LEAST_DISPERSION

    # The seasons, in events a box.

    def box_law(self, ring):
        exposure = self.exposure * ring.steps
        linear, square = self.terms(self.level * self.exposure)
        level = max(self.level * exposure, 1 / C.LARGEST_COUNT)
        return SimpleNamespace(
            level=level, unit=self.scale * exposure, linear=linear, square=square / ring.steps
        )

    def usual_of(self, visits, simpler, law):
        events = [visit * law.unit for visit in visits]
        median = statistics.median(events + [simpler] * (len(events) % 2 == 0))
        variance = (median + 1) * (law.linear + (law.square + self.wander.value) * median)
        agreeing = [one for one in events if abs(one - median) <= C.AGREEMENT * math.sqrt(variance)]
        return statistics.fmean(agreeing) if agreeing else median, len(agreeing)

    def contrast_of(self, usual, simpler, visits, law):
        mean = simpler + C.UNSEEN_EVENTS / max(visits, 1)
        spread = law.linear + (law.square + C.WANDER_IN_BOX * self.wander.value) * mean
        return 2 * visits * max(evidence(usual + mean - simpler, mean, spread), 0)

    def short_forecast(self, box):
        ring, law = self.rings[0], self.box_law(self.rings[0])
        visits, usual = len(ring.visits[box]), ring.usual[box] * law.unit
        contrast = self.contrast_of(usual, law.level, visits, law)
        share = ring.share(contrast, C.CERTAIN) * (visits > 1)
        return blended(usual, law.level, share, visits), usual, contrast, share

    def leave(self, ring, box):
        values, ring.values = ring.values, []
        if not values or (self.incident and self.incident.age > C.SPOILT_TURN * ring.period):
            return
        events, exposure = map(sum, zip(*values, strict=True))
        if ring.visits[box]:
            ring.trust += (min(ring.contrast, C.CERTAIN) - ring.trust) / max(
                ring.size, C.TRUST_BOXES
            )
        visit = in_16_bits(events / exposure / self.slow_scale)
        ring.visits[box] = [visit, *ring.visits[box]][: ring.kept]
        if ring is not self.rings[0]:
            return
        law = self.box_law(ring)
        ring.usual[box] = in_16_bits(self.usual_of(ring.visits[box], law.level, law)[0] / law.unit)
        rough = events and sum(x * x / e for x, e in values) * exposure / events**2 - 1
        rough = rough and rough - C.CLIP * ring.steps / events
        rough = 2 ** (math.floor(math.log2(min(rough, 128))) + 1) if rough >= 2**-7 else 0
        ring.rough[box] = [rough, *ring.rough[box]][:4]
        self.slow_scale += (self.scale - self.slow_scale) / ring.size / C.SCALE_TURNS
        if box == ring.size - 1:
            mean = statistics.fmean(self.short_forecast(each)[0] for each in range(ring.size))
            self.level *= mean / law.level

    def enter_short(self, ring, box):
        law, before, self.visits = self.box_law(ring), self.visits, len(ring.visits[box])
        events, usual, ring.contrast, share = self.short_forecast(box)
        plausible = ring.share(ring.contrast, C.PLAUSIBLE) * (self.visits > 0)
        ring.factor = events / law.level
        ring.other = blended(usual, law.level, plausible, self.visits) / events
        if (before, self.visits) == (1, 2):
            self.wander.slow = min(self.wander.slow, C.KEPT_WANDER)
            self.wander.quick = min(self.wander.quick, C.KEPT_WANDER)
        if ring.steps > 1:
            before, after = box - 1, (box + 1) % ring.size
            left, right = (
                usual - ring.usual[before] * law.unit,
                ring.usual[after] * law.unit - usual,
            )
            known = bool(ring.visits[before] and ring.visits[after]) and left * right > 0
            self.slope = known * clip(min(left, right, key=abs) * share / events, -1, 1)
            dispersion = ((law.linear - 1) / events + law.square) * ring.steps
            rough = sorted([0, 0, *ring.rough[box]])[-2] - dispersion
            self.roughness = rough * (rough > C.LEAST_ROUGHNESS)

    def enter_long(self, ring, box):
        short, law, visits = self.rings[0], self.box_law(ring), ring.visits[box]
        count = round(ring.steps / short.steps)
        simpler = sum(self.short_forecast((box * count + j) % short.size)[0] for j in range(count))
        usual, agreeing = self.usual_of(visits, simpler, law)
        ring.contrast = self.contrast_of(usual, simpler, agreeing, law)
        share = ring.share(ring.contrast, C.CERTAIN) * (len(visits) > 1)
        events = other = blended(usual, simpler, share, len(visits))
        if visits:
            latest = visits[0] * law.unit
            latest = latest if len(visits) < 3 else statistics.median([latest, usual, simpler])
            share = ring.share(self.contrast_of(latest, simpler, len(visits), law), C.PLAUSIBLE)
            other = blended(latest, simpler, share, len(visits))
        ring.factor, ring.other = events / simpler, other / events
        ring.flat = simpler / law.level

    def turn(self):
        boxes = [
            [int(ring.place(max(self.tick - back, 0))) for back in (1, 0)] for ring in self.rings
        ]
        turning = [
            (ring, *box) for ring, box in zip(self.rings, boxes, strict=True) if len({*box}) > 1
        ]
        for ring, left, _ in turning:
            self.leave(ring, left)
        for ring, _, entered in turning:
            (self.enter_short if ring is self.rings[0] else self.enter_long)(ring, entered)

    # One value.

    def law(self, x, e):
        offset = self.rings[0].place(self.tick) % 1 - 0.5 if self.rings else 0
        factor, roughness = 1 + self.slope * offset, self.roughness
        for ring in self.rings:
            flat = ring.flat or factor
            factor = factor if 1 / C.UNLIKE <= ring.factor <= C.UNLIKE else flat
            doubt = min(C.SHAPE_DOUBT * abs(ring.factor - 1), 1)
            roughness += (doubt * min(factor / flat - 1, 1)) ** 2
            factor *= ring.factor
        expected, wander = as_mean(e * self.level * factor), self.wander.value
        other = (
            expected
            if self.incident
            else as_mean(expected * math.prod(r.other for r in self.rings))
        )
        least, most = sorted([expected, other])
        ratio = 1 + (self.recent_count - self.recent_mean) * wander / (
            self.recent_mean * wander + 0.5
        )
        typical = min(self.level * self.exposure, C.LULL * (most + 1))
        error = (self.dispersion.value + 1 / (max(typical, most) + 1)) * C.YOUTH / (self.learnt + 1)
        linear, square = self.terms(typical)
        square += error + 1 / (self.information + 0.5) + roughness + wander * bool(self.incident)
        mean, used = clip(x, least, most), 1 if self.incident else ratio
        top, bottom, w = most * max(used, 1), as_mean(least * min(used, 1)), self.watch
        high = upper_limit(top, linear + square * top, w.value_bar * self.habits[1])
        high -= (w.value_bar - w.bar) * self.habits[1] / 3
        low = lower_limit(bottom, linear + square * bottom, w.value_bar * self.habits[-1])
        low = max(
            low, (evidence(0, bottom, linear + square * bottom) > w.bar * self.habits[-1]) / 2
        )
        return SimpleNamespace(
            expected=expected,
            mean=mean,
            local=as_mean(mean * ratio),
            typical=typical,
            roughness=roughness,
            sure=(least / most) ** 4,
            spread=lambda at: linear + square * at,
            high=max(high, top + max(w.min_change * top, w.min_excess)),
            low=min(low, max(bottom - max(w.min_change * bottom, w.min_excess), 0)),
        )

    def add_to_sum(self, x, law):
        mean, wander, bar = law.mean, self.wander.value, self.watch.bar
        skew, spread = (
            (2 * law.spread(mean) - 1) / 3,
            law.spread(mean) + C.WANDER_VALUES * wander * mean,
        )
        of_wander = min(C.WANDER_SHIFT * math.sqrt(wander), C.MOST_WANDER_SHIFT)
        shift = max(C.SHIFT * math.sqrt(spread / mean), of_wander, 2 * self.watch.min_change)
        up = max(shift, (self.incident.held / self.incident.due - 1) / 2 if self.incident else 0)
        down = min(shift, C.LARGEST_FALL)
        up = up / (spread + skew * up) * (x - mean * (1 + up / 2))
        down = down / spread * (mean * (1 - down / (2 + 2 * skew * down / spread)) - x)
        down = down if x else max(down, mean / (spread + 1))
        steps = {1: min(up, C.LARGEST_STEP), -1: min(down, C.LARGEST_STEP * (mean > C.LEAST_MEAN))}
        rise, fall = (
            clip(
                max(side * self.sum, 0) + max(step, -bar),
                0,
                bar * self.habits[side] + C.LARGEST_STEP,
            )
            for side, step in steps.items()
        )
        before, self.sum = self.sum, rise if rise >= fall else -fall
        excess, total = self.run if before * self.sum > 0 else (0, 0)
        self.run = [excess + x - mean, total + mean]

    def kind_of_alarm(self, x, law):
        low, high, incident, w = law.low, law.high, self.incident, self.watch
        if incident and incident.side > 0:
            high = max(
                high, C.ESCALATION * incident.worst * (law.expected + C.FEW_EVENTS) - C.FEW_EVENTS
            )
        elif incident:
            low = min(low, incident.worst * law.expected / C.ESCALATION - C.FEW_EVENTS)
        if not low <= x <= high:
            return "spike" if x > high else "dip"
        side = 1 if self.sum > 0 else -1
        is_new = not (incident and incident.side == side) and side * (x - law.mean) > 0
        is_large = side * self.run[0] >= max(w.min_excess, w.min_change * self.run[1])
        passes = side * self.sum >= w.bar * self.habits[side]
        return ("rise" if side > 0 else "fall") if is_new and is_large and passes else None

    def add_to_incident(self, x, law, troubled, extreme):
        incident, spread, kept = self.incident, law.spread(law.mean), 1 - 1 / C.HELD_VALUES
        borne = min(x, max(law.high, C.BORNE_OUT * self.previous)) if incident.age else x
        incident.held = incident.held * kept + borne / spread
        incident.due = incident.due * kept + law.mean / spread
        incident.age, incident.lasting = incident.age + 1, incident.lasting + 1
        incident.zeros = 0 if x else incident.zeros + 1
        incident.quiet = 0 if troubled else incident.quiet + 1
        if troubled:
            incident.peak = max(incident.peak, evidence(x, law.mean, spread))
            self.rows[-1][5] = self.tick
        if extreme and incident.side > 0:
            incident.worst = max(incident.worst, softened(x, law.mean))
        elif extreme:
            incident.worst = min(incident.worst, x / law.mean)

    def close(self, outcome):
        self.rows[-1][1], self.rows[-1][6], self.incident = self.tick, outcome, None

    def open(self, x, law, kind):
        side, extreme = 1 if kind in ("spike", "rise") else -1, kind in ("spike", "dip")
        start = (min if side > 0 else max)(law.mean, law.local)
        start = start if side * (x - start) > 0 else law.mean
        score = evidence(x, start, law.spread(start)) if extreme else abs(self.sum)
        if self.incident:
            self.close("replaced")
        self.rows.append([self.tick, None, kind, law.expected, score, None, ""])
        counters = dict.fromkeys(["age", "lasting", "zeros", "quiet", "held", "due", "peak"], 0)
        self.incident = SimpleNamespace(side=side, worst=1, **counters)
        self.sum = clip(self.sum, 0, self.watch.bar) if side > 0 else -self.watch.bar
        self.add_to_incident(x, law, True, extreme)

    def follow(self, x, e, law):
        incident, w, side = self.incident, self.watch, self.incident.side
        extreme, total = x > law.high if side > 0 else x < law.low, side * self.sum
        troubled = extreme or (total >= w.bar and side * (x - law.mean) > 0)
        self.sum = side * min(total, w.bar)
        self.add_to_incident(x, law, troubled, extreme)
        if troubled and side < 0 and incident.zeros >= min(C.SILENT_ZEROS, w.patience / 2):
            incident.lasting = 0
        if incident.quiet >= w.quiet and total < w.bar / 2:
            self.close("recovered")
            habit = self.habits[side]
            if incident.peak <= C.NO_HABIT * w.bar * habit and (self.visits or not self.rings):
                wanted = C.HABIT_SHARE * incident.peak / w.value_bar
                habit = clip(wanted, habit * C.LEAST_HABIT_GROWTH, habit * C.MOST_HABIT_GROWTH)
                self.habits[side] = min(habit, C.MOST_HABIT_UP if side > 0 else C.MOST_HABIT_DOWN)
        elif (troubled and x and incident.lasting >= w.patience) or incident.age >= w.silence:
            self.close("accepted")
            self.accept(incident, law.mean, e)

    def accept(self, incident, mean, e):
        ratio = incident.held / incident.due
        largest = C.LARGEST_YOUNG_RESCALE if self.rings and self.visits < 4 else C.LARGEST_RESCALE
        if not 1 / largest <= ratio <= largest:
            self.restart(max(mean * ratio, C.LEAST_MEAN) / e, e)
            return
        self.level, self.scale = self.level * ratio, self.scale * ratio
        self.slow_scale *= ratio
        self.information = min(incident.held, incident.due) + 0.5
        self.recent_count, self.sum = self.recent_mean, 0

    def warm_up(self, x, e, law):
        """Whether the value may teach the level."""
        is_far = not 1 / C.FAR_OFF <= softened(x, law.mean) <= C.FAR_OFF
        self.far_off = (self.far_off + 1) * is_far
        restarts = not self.seen or self.far_off >= C.FIRST_VALUES
        if restarts:
            self.restart((x + C.UNSEEN_EVENTS) / e, e)
            law.high, law.mean = x, x + C.UNSEEN_EVENTS
            law.local = law.mean
        self.seen, self.sum = self.seen + 1, 0
        return not (is_far or restarts)

    def learn_variances(self, y, law, roughness, share, calm):
        local, typical, gain = law.local, law.typical, 1 / (self.learnt + 1)
        unit = local * (self.curvature * local + (1 - self.curvature) * typical + 1)
        excess = ((y - local) ** 2 - y - roughness * local**2 / 2) / unit
        noise = 1 / (typical + 1)
        variance = self.dispersion.value + noise
        excess = min(excess, C.MOST_SURPRISE * (variance + C.LEAST_DISPERSION + gain))
        surprise = clip((excess - self.dispersion.slow) / variance, -1, C.CLIP**2 - 1)
        step = C.CURVATURE_PACE * share * gain * surprise * (local - typical) / (local + typical)
        self.curvature = clip(self.curvature + step, 0, 1)
        quick = 1 / self.watch.quick_memory
        self.dispersion.learn(excess, share, gain, quick, noise, C.MOST_DISPERSION)

        kept, weight = 1 - 1 / C.RECENT_VALUES, 1 / law.spread(law.mean)
        self.recent_count = self.recent_count * kept + weight * y
        mean = self.recent_mean = self.recent_mean * kept + weight * law.mean
        noise = 1 / (mean + 1) / (1 + kept)
        excess = min(
            ((self.recent_count - mean) / (mean + 1)) ** 2, C.CLIP**2 * (self.wander.value + noise)
        )
        excess -= noise * mean / (mean + 1)
        self.wander.learn(
            excess, share * calm, gain, quick * C.WANDER_PACE, noise / 2, C.MOST_WANDER
        )

    def learn(self, x, e, law, roughness, calm, side):
        local, mean, typical, w = law.local, law.mean, law.typical, self.watch
        self.habits = {key: 1 + (old - 1) * (1 - w.habit_decay) for key, old in self.habits.items()}
        low = max(local - C.CLIP * math.sqrt(local * law.spread(local)), 0)
        y = clip(x, low, upper_limit(local, law.spread(local), C.CLIP**2 / 2) + 1)
        usual = (law.spread(typical) - roughness * typical) / (typical + C.TINY)
        share = min(mean / law.spread(mean) * usual, 1) ** 2 * (calm or side * (x - mean) < 0)
        self.learnt = min(self.learnt + share, w.slow_memory)
        self.learn_variances(y, law, roughness, share, calm)

        pace = calm * law.sure * (C.WARY_PACE if abs(self.sum) > w.bar / 2 else 1)
        weight = pace / law.spread(mean)
        self.information *= 1 - pace / w.memory * (self.information > C.LEAST_INFORMATION)
        gap, known = weight * (y - mean), self.information + weight * mean
        self.level *= 1 + gap / known * (mean > C.LEAST_MEAN or gap > 0)
        self.scale *= 1 + gap / max(known, C.LEAST_INFORMATION) * (self.visits > 1)
        self.information += weight * y
        self.exposure += (e - self.exposure) / C.RECENT_VALUES
        for place, ring in enumerate(self.rings if self.recent_count > 0 else []):
            most = max(law.high, C.BORNE_OUT * self.previous) if place and w.is_wide else x
            ring.values.append((min(x, most), e))
        self.previous = x

    def update(self, x, e=1):
        """Returns what it expected."""
        self.tick += 1
        self.turn()
        if not (x >= 0 and e > 0):
            return self.law(0, 1).expected
        law, side = self.law(x, e), self.incident.side if self.incident else 0
        self.add_to_sum(x, law)
        if self.seen < C.WARM_UP:
            calm = self.warm_up(x, e, law)
        elif kind := self.kind_of_alarm(x, law):
            self.open(x, law, kind)
            calm = False
        elif not (calm := not side):
            self.follow(x, e, law)
        self.learn(x, e, law, law.roughness, calm, side)
        return law.expected
