"""The monitor's step for one stream, in plain Python and double precision.

It reads the kernel's table of constants, and keeps visits in lists and incidents in objects.
"""

import math
from types import SimpleNamespace

from fastumed._monitor.settings import CONSTANTS as C
from tests.monitor.slow_distribution import (
    DOWN,
    UP,
    as_mean,
    clip,
    evidence,
    is_beyond,
    lower_limit,
    softened,
    upper_limit,
)
from tests.monitor.slow_learning import Variance
from tests.monitor.slow_seasons import Seasons


class Stream(Seasons):
    """`rows` has each incident's start, end, kind, expected count, score, last tick and outcome."""

    def __init__(self, watch, seasons, steps_in_week):
        self.watch, self.seasons, self.week = SimpleNamespace(**watch), seasons, steps_in_week
        self.tick, self.seen, self.unbounded, self.previous, self.rows = -1, 0, 0, 0, []
        self.restart(0, 1)
        self.dispersion = Variance(0)  # until the first value

    def model(self, x, e, present=True):
        """Its `x` and `e` are counted in events of its `size`."""
        (factor, error), w, wander = self.forecast(), self.watch, self.wander.value
        failures = max(abs(1 - self.level), abs(1 - self.level * factor)) + C.FEW_EVENTS / e
        size = 2 ** math.ceil(math.log2(clip(failures, C.LEAST_FAILURES, 1)))
        if present and 0 < self.unbounded <= 1 and x <= e:
            self.dispersion.slow += (1 - size) / e
            self.dispersion.quick += (1 - size) / e
            self.low_dispersion += (1 - size) / e
        size = 1 if self.unbounded else size
        x, e = x / size, e / size
        expected = other = as_mean(e * self.level * factor)
        if not self.incident:
            other = as_mean(expected * math.prod(ring.other for ring in self.rings))
        least, most = as_mean(min(expected, other) * self.trough), max(expected, other)
        gap = self.recent_count - self.recent_mean
        ratio = 1 + gap * wander / (self.recent_mean * wander + 0.5)
        typical = min(self.level * self.exposure, C.LULL * (most + 1))
        noise, youth, terms = 1 / (max(typical, most) + 1), C.YOUTH / (self.learnt + 1), {}
        shared = 1 / (self.information + 0.5) + error + wander * bool(self.incident)
        for side, bursts in [(UP, self.roughness), (DOWN, 0)]:
            a = self.dispersion_on(side, noise)
            linear, square = self.terms(typical, a)
            square += (a + noise) * youth + shared + bursts + C.LEAST_DISPERSION * size**2
            terms[side] = linear, square

        def spread(side, mean):
            return terms[side][0] + terms[side][1] * mean

        def upper(habit):
            high = upper_limit(top, spread(UP, top), w.value_threshold * habit)
            return high - (w.value_threshold - w.threshold) * habit / 3

        mean, used = clip(x, least, most), 1 if self.incident else ratio
        top, bottom = most * max(used, 1), as_mean(least * min(used, 1))
        low = lower_limit(bottom, spread(DOWN, bottom), w.value_threshold * self.habits[DOWN])
        of_zero = evidence(0, bottom, spread(DOWN, bottom))
        low = max(low, (of_zero > w.threshold * self.habits[DOWN]) / 2)
        return SimpleNamespace(
            x=x,
            e=e,
            size=size,
            expected=expected,
            mean=mean,
            local=as_mean(mean * ratio),
            typical=typical,
            roughness=self.roughness,
            extra=self.roughness + error,
            sure=(least / most) ** 4,
            spread=spread,
            renews_habit=x > upper(1),
            high=max(upper(self.habits[UP]), top + max(w.min_change * top, w.min_excess / size)),
            low=min(low, max(bottom - max(w.min_change * bottom, w.min_excess / size), 0)),
        )

    def add_to_sum(self, model):
        x, mean, wander, threshold = model.x, model.mean, self.wander.value, self.watch.threshold
        lasts = min(C.WANDER_VALUES, self.watch.week)

        def terms(side):
            spread = model.spread(side, mean) + lasts * wander * mean
            shifts = C.SHIFT * math.sqrt(spread / mean), C.WANDER_SHIFT * math.sqrt(wander)
            skew = (2 * model.spread(side, mean) - 1) / 3
            return spread, skew, max(*shifts, 2 * self.watch.min_change)

        spread, skew, down = terms(DOWN)
        down = min(down, C.LARGEST_FALL)
        down = down / spread * (mean * (1 - down / (2 + 2 * skew * down / spread)) - x)
        down = down if x else max(down, mean / (spread + 1))
        spread, skew, up = terms(UP)
        up = max(up, (self.incident.held / self.incident.due - 1) / 2 if self.incident else 0)
        up = up / (spread + skew * up) * (x - mean * (1 + up / 2))
        steps = {UP: up, DOWN: down if mean > C.LEAST_MEAN else min(down, 0)}
        rise, fall = (
            clip(
                max(side * self.sum, 0) + clip(step, -threshold, C.LARGEST_STEP),
                0,
                threshold * self.habits[side] + C.LARGEST_STEP,
            )
            for side, step in steps.items()
        )
        before, self.sum = self.sum, -fall if fall > min(rise, C.SHIFT**2 / 2) else rise
        excess, total = self.run if before * self.sum > 0 else (0, 0)
        self.run = [excess + (x - mean) * model.size, total + mean * model.size]

    def kind_of_alarm(self, model):
        x, low, high, incident, w = model.x, model.low, model.high, self.incident, self.watch
        if incident and incident.side == UP:
            worse = C.ESCALATION * incident.worst * (model.expected + C.FEW_EVENTS)
            high = max(high, worse - C.FEW_EVENTS)
        elif incident:
            low = min(low, incident.worst * model.expected / C.ESCALATION - C.FEW_EVENTS)
        if not low <= x <= high:
            return "spike" if x > high else "dip"
        side = UP if self.sum > 0 else DOWN
        is_new = not (incident and incident.side == side) and side * (x - model.mean) > 0
        is_large = side * self.run[0] >= max(w.min_excess, w.min_change * self.run[1])
        passes = side * self.sum >= w.threshold * self.habits[side]
        return ("rise" if side == UP else "fall") if is_new and is_large and passes else None

    def add_to_incident(self, model, troubled, extreme):
        x, mean, incident, kept = model.x, model.mean, self.incident, 1 - 1 / C.HELD_VALUES
        spread = model.spread(incident.side, mean)
        borne = min(x, max(model.high, C.BURST * self.previous)) if incident.age else x
        incident.held = incident.held * kept + borne / spread
        incident.due = incident.due * kept + mean / spread
        incident.squares = incident.squares * kept + borne**2 / mean / spread
        if incident.age and (troubled or not incident.quiet):
            incident.size += (borne - mean * incident.size) / spread / incident.due
        incident.age, incident.lasting = incident.age + 1, incident.lasting + 1
        incident.zeros = 0 if x else incident.zeros + 1
        incident.quiet = 0 if troubled else incident.quiet + 1
        if troubled:
            incident.peak, incident.recovery = max(incident.peak, evidence(x, mean, spread)), 0
            self.rows[-1][5] = self.tick
        elif incident.recovery < self.watch.threshold:
            amid = as_mean(mean * incident.size)
            against = evidence(x, amid, model.spread(incident.side, amid))
            incident.recovery = max(incident.recovery + against - evidence(x, mean, spread), 0)
        if extreme and incident.side == UP:
            incident.worst = max(incident.worst, softened(x, mean))
        elif extreme:
            incident.worst = min(incident.worst, x / mean)

    def close(self, outcome):
        self.rows[-1][1], self.rows[-1][6], self.incident = self.tick, outcome, None

    def open(self, model, kind):
        side, extreme = UP if kind in ("spike", "rise") else DOWN, kind in ("spike", "dip")
        x, start = model.x, (min if side == UP else max)(model.mean, model.local)
        start = start if side * (x - start) > 0 else model.mean
        score = evidence(x, start, model.spread(side, start)) if extreme else abs(self.sum)
        if self.incident:
            self.close("replaced")
        self.rows.append([self.tick, None, kind, model.expected * model.size, score, None, ""])
        names = "age lasting zeros quiet held due squares peak"
        size = x / model.mean if extreme else 1 + self.run[0] / self.run[1]
        counters = dict.fromkeys(names.split(), 0)
        self.incident = SimpleNamespace(side=side, worst=1, size=size, **counters)
        threshold = self.watch.threshold
        self.sum = clip(self.sum, 0, threshold) if side == UP else -threshold
        self.add_to_incident(model, True, extreme)

    def follow(self, model):
        """Returns whether the stream starts anew."""
        x, incident, w, side = model.x, self.incident, self.watch, self.incident.side
        extreme, total = x > model.high if side == UP else x < model.low, side * self.sum
        troubled = extreme or (total >= w.threshold and side * (x - model.mean) > 0)
        self.sum = side * min(total, w.threshold)
        self.add_to_incident(model, troubled, extreme)
        if troubled and side == DOWN and incident.zeros >= min(C.MOST_QUIET, w.patience / 2):
            incident.lasting = 0
        is_over = incident.quiet >= w.quiet and incident.recovery >= w.threshold
        if is_over and (2 * total < w.threshold or incident.age >= w.silence):
            self.close("recovered")
            self.learn_habit(incident)
        elif (troubled and x and incident.lasting >= w.patience) or incident.age >= w.silence:
            self.close("accepted")
            return self.accept(incident, model)
        return False

    def learn_habit(self, incident):
        side, w, habit = incident.side, self.watch, self.habits[incident.side]
        if incident.peak <= C.NO_HABIT * w.threshold * habit and (self.visits or not self.rings):
            wanted = C.HABIT_SHARE * incident.peak / w.value_threshold
            habit = clip(wanted, habit * C.LEAST_HABIT_GROWTH, habit * C.MOST_HABIT_GROWTH)
            self.habits[side] = min(habit, C.MOST_HABIT_UP if side == UP else C.MOST_HABIT_DOWN)
            self.habit_left = w.week if side == UP else self.habit_left

    def accept(self, incident, model):
        held, values = incident.held + C.TINY, min(incident.age, C.HELD_VALUES)
        ratio = held / incident.due
        found = incident.squares / held / ratio - 1 + C.FIRST_DISPERSION
        least, most = sorted(values / one + C.FIRST_DISPERSION for one in (held, incident.due))
        fits = least / C.LARGEST_MISFIT <= found <= most * C.LARGEST_MISFIT
        is_wide = self.dispersion.slow + self.wander.slow > C.FIRST_DISPERSION
        is_stale = any(
            ring.trust > C.CERTAIN / 2
            and is_beyond(ring.factor, C.LARGEST_MISFIT)
            and not is_beyond(ring.factor * ratio, C.LARGEST_MISFIT)
            for ring in self.rings[1:2]
        )
        is_weak = is_wide or is_stale or (self.rings and self.visits < 4)
        if is_beyond(ratio, C.LARGEST_MISFIT if is_weak else C.FAR_OFF) or not fits:
            count = model.mean * ratio
            count = model.x if is_beyond(softened(model.x, count), C.FAR_OFF) else count
            self.restart(as_mean(count) / model.e, model.e)
            return True
        self.level, self.scale = self.level * ratio, self.scale * ratio
        self.slow_scale *= ratio
        self.information, self.recent_count = min(held, incident.due) + 0.5, self.recent_mean
        self.sum, self.habits, self.earlier = 0, {UP: 1, DOWN: 1}, [self.level, 0, 0, 0]
        return False

    def report_drift(self, model):
        ratios = [level / self.level for level in self.earlier if level]
        for ratio in [ratio for ratio in ratios if is_beyond(ratio, C.LARGEST_DRIFT)][-1:]:
            now, w, events = model.expected * model.size, self.watch, as_mean(self.information)
            longer = (max if ratio > 1 else min)(math.prod(r.factor for r in self.rings[1:]), 1)
            due = as_mean(now * ratio / longer)
            is_large = abs(now - due) >= max(w.min_change * due, w.min_excess / w.week)
            if is_large and not is_beyond(longer, C.LARGEST_MISFIT):
                score = evidence(events, events * ratio, 1 + C.LEAST_DISPERSION)
                kind, self.earlier = "fall" if ratio > 1 else "rise", [self.level, 0, 0, 0]
                self.rows.append([self.tick, self.tick, kind, due, score, self.tick, "accepted"])

    def warm_up(self, model):
        """Returns whether the value may teach the level."""
        is_far = is_beyond(softened(model.x, model.mean), C.FAR_OFF)
        self.far_off = (self.far_off + 1) * is_far
        restarts = not self.seen or self.far_off >= C.FIRST_VALUES
        if restarts:
            self.restart((model.x + C.UNSEEN_EVENTS) / model.e, model.e)
            model.mean = model.local = model.x + C.UNSEEN_EVENTS
        self.seen, self.sum = self.seen + 1, 0
        return not (is_far or restarts)

    def learn(self, model, calm, side):
        x, local, mean, typical, w = model.x, model.local, model.mean, model.typical, self.watch
        self.habits = {key: 1 + (old - 1) * (1 - w.habit_decay) for key, old in self.habits.items()}
        self.habits[UP] = self.habits[UP] if self.habit_left else 1
        low = max(local - C.CLIP * math.sqrt(local * model.spread(DOWN, local)), 0)
        high, narrow = (
            upper_limit(local, model.spread(each, local), C.CLIP**2 / 2) + 1 for each in (UP, DOWN)
        )
        is_burst = x > max(narrow, C.BURST * local)
        steady = clip(x, low, min(narrow, local + C.FEW_EVENTS) if is_burst else narrow)
        usual = (model.spread(UP, typical) - model.extra * typical) / (typical + C.TINY)
        share = min(mean / model.spread(UP, mean) * usual, 1) ** 2
        share *= calm or side * (x - mean) < 0
        self.learnt = min(self.learnt + share, 2 * w.slow_memory)
        model.weight = 1 / (model.spread(DOWN, mean) + model.roughness * mean)
        self.learn_variances(clip(x, low, high), steady, model, share, calm)

        pace = calm * model.sure * (abs(self.sum) <= w.threshold / 2)
        weight = pace * model.weight
        self.information *= 1 - pace / w.memory * (self.information > C.LEAST_INFORMATION)
        gap, known = weight * (steady - mean), self.information + weight * mean
        gap *= mean > C.LEAST_MEAN or gap > 0
        self.level *= 1 + gap / known
        self.scale *= 1 + gap / max(known, C.LEAST_INFORMATION) * (self.visits > 1)
        self.information += weight * steady
        self.exposure += (model.e - self.exposure) / C.RECENT_VALUES
        if self.rings and self.recent_count > 0:
            self.rings[0].values.append((x, model.e))
        self.previous = x

    def update(self, x, e=1):
        """Returns what it expected."""
        self.tick, w = self.tick + 1, self.watch
        self.turn()
        if self.tick and self.tick % self.week == 0:
            is_known = self.information >= C.LEAST_INFORMATION
            is_known &= self.learnt >= min(w.slow_memory / 2, w.week)
            self.earlier = [self.level * is_known, *self.earlier[:3]]
        if not (x >= 0 and e > 0):
            return self.model(0, 1, False).expected
        model, side = self.model(x, e), self.incident.side if self.incident else 0
        self.unbounded = w.week if x > e else max(self.unbounded - 1, 0)
        self.habit_left = w.week if model.renews_habit else max(self.habit_left - 1, 0)
        self.add_to_sum(model)
        calm = restarts = False
        if self.seen < C.WARM_UP:
            calm = self.warm_up(model)
        elif kind := self.kind_of_alarm(model):
            self.open(model, kind)
        elif calm := not side:
            self.report_drift(model)
        else:
            restarts = self.follow(model)
        if not restarts:
            self.learn(model, calm, side)
        return model.expected * model.size
