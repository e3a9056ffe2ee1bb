"""The monitor of one stream in plain Python, with branches and double precision."""

import math
from statistics import median

LEAST_DISPERSION, LARGEST = 4e-4, 1e15


def within(value, low, high):
    return min(max(value, low), high)


def ceiling(mean, a):
    return mean + 3 * math.sqrt(mean * (1 + a * mean)) + 4 / 3 * (1 + 2 * a * mean)


def evidence_of(x, mean, a):
    """The log-likelihood ratio of the negative binomial whose mean is x."""
    own = x * math.log(x / mean) if x else 0
    return own - (x + 1 / a) * math.log((1 + a * x) / (1 + a * mean))


def ratio_of(step):
    step = within(step, -1.5, 1.5)
    return (2 + step) / (2 - step)


class Ring:
    def __init__(self, period, size):
        self.period, self.size, self.steps, self.box = period, size, period / size, None
        self.rates, self.scale, self.error = [0.0] * size, 1.0, 0.1
        self.height = self.slope = self.blur = self.trust = self.events = self.exposure = 0.0
        self.visits = self.information = self.agreement = self.contrast = 0.0

    def place(self, tick):
        return (tick % self.period + 0.5) / self.steps

    def leave(self, simpler, stream):
        """Learn from the box, and return how far the next should lean on its neighbours."""
        rate, turn = self.rates[self.box], 1 / self.size
        own = within(self.exposure * self.scale * rate, 1e-6, 1e18)
        other = within(self.exposure * simpler, 1e-6, 1e18)
        error, visits = self.error if self.visits else 0.1, self.visits
        brief = not stream.incident or stream.incident.age < self.period / 4
        middle = (own + other) / 2
        apart, sway = (own - other) / middle, 2 * math.sqrt(error + 1 / middle) + 0.1
        if self.exposure and rate and brief:
            contrast = math.copysign(max(abs(apart) - 0.04, 0), apart) * middle / (middle + 10)
            outcome = (self.events - other) / middle
            outcome = within(outcome, min(apart, 0) - sway, max(apart, 0) + sway)
            self.agreement = self.agreement * (1 - turn / 2) + contrast * outcome
            self.contrast = self.contrast * (1 - turn / 2) + contrast * apart
        first = (self.events + 1) / (self.exposure + 1 / max(simpler, 1e-21))
        first = max(first, (self.events - 4) / (self.exposure or 1)) / self.scale
        if self.exposure and rate and brief:
            earlier = own * within(visits + 0.5, 1, 5)
            prior = 1 + min(earlier, 3)
            total, limit = own + prior, 3 * math.sqrt(error + 1 / (own + prior))
            step = within(2 * (self.events - own) / (self.events + prior + total), -limit, limit)
            self.rates[self.box] *= ratio_of(step * total / (own + 1 + earlier))
            self.visits = min(visits + turn, 5)
            if not stream.incident:
                gain = min(max(2 * turn, 0.02, 4 * turn / (visits + 8 * turn)), 0.5)
                self.error = within(error + gain * (step**2 - own / total**2 - error), 1e-4, 1)
                precision = 1 / (1 + error * own)
                each = min(precision * own / self.steps, 1 / LEAST_DISPERSION)
                if self.information > 50:
                    self.information *= 1 - min(self.steps * stream.forgetting_at(each), 0.5)
                self.information += precision * own
                change = precision * total * (ratio_of(step) - 1) / (self.information + 2)
                self.scale *= 1 + max(change, -0.8)
        absurd = abs(apart) > 1.8 and not 1 / 399 < (self.events + 0.1) / (own + 0.1) < 399
        if self.exposure and (absurd or not rate):
            self.rates[self.box] = first
        if absurd and rate:
            self.agreement = self.contrast = 0.0
        self.events = self.exposure = 0.0
        noise = (error + 1 / (max(own, other) + 0.5)) / (visits + 1)
        return noise / (noise + 0.01) / 3

    def enter(self, box, smoothing):
        before, rate, after = (self.rates[(box + side) % self.size] for side in (-1, 0, 1))
        self.box, self.height, self.slope, self.blur, self.trust = box, 0.0, 0.0, 0.0, 0.0
        if not rate:
            return
        left, right = rate - before if before else 0, after - rate if after else 0
        near = all(rate / 30 < own < 30 * rate for own in (before, after) if own)
        self.height = rate + near * smoothing * (right - left)
        self.trust = within((self.agreement / (self.contrast + 1e-3) - 0.1) / 0.6, 0, 1)
        if self.steps > 1:
            self.slope = within(median([left, right, 0]), -self.height, self.height)
            self.blur = min(0.15 * (abs(left) + abs(right)) / rate, 1) ** 2


class Incident:
    def __init__(self, row, side, doubt, peak):
        self.row, self.side, self.doubt, self.peak = row, side, doubt, peak
        self.age = self.quiet = self.held = self.due = self.peak_sum = 0.0


class Stream:
    """`rows` are the incidents, as [start, end, kind, expected, score]."""

    def __init__(self, constants, seasons):
        vars(self).update(constants)
        self.rings = [Ring(*season) for season in seasons]
        self.tick, self.seen, self.first, self.rows, self.incident = -1, 0, [], [], None
        self.level = self.information = self.typical = self.dispersion = 0.0
        self.drift = self.persistence = 0.0
        self.ratios, self.sums = [0.0, 0.0], {1: 0.0, -1: 0.0}
        self.value_habits, self.sum_habits = {1: 0.0, -1: 0.0}, {1: 0.0, -1: 0.0}

    def forgetting_at(self, information):
        return max(self.forgetting, self.growth * math.sqrt(information))

    def forecast(self, rings, centred=False):
        rate, blur = self.level, 0.0
        for ring in rings:
            offset = 0 if centred else ring.place(self.tick) - ring.box - 0.5
            rate += ring.trust * (ring.scale * (ring.height + ring.slope * offset) - rate)
            blur += ring.trust * (ring.blur - blur)
        return rate, blur

    def sum_bar(self, side):
        return self.bar + min(self.sum_habits[side], math.inf if side > 0 else 3 * self.bar)

    def update(self, x, e=1.0):
        """Returns the rate that was expected."""
        self.tick += 1
        for number, ring in reversed(list(enumerate(self.rings))):
            box = int(ring.place(self.tick))
            if ring.box not in (box, None):
                ring.enter(box, ring.leave(self.forecast(self.rings[:number], True)[0], self))
            ring.box = box
        rate, blur = self.forecast(self.rings)
        if x == x and e > 0:
            if self.seen < 3:
                self.start(x, e)
            else:
                self.take(min(x, LARGEST), e, rate, blur)
            self.seen += 1
        for habits in (self.value_habits, self.sum_habits):
            for side, habit in habits.items():
                habits[side] = habit * (1 - self.habit_decay) if habit > 1e-3 else 0
        return rate

    def start(self, x, e):
        self.first.append((x + 0.25) / e)
        if len(self.first) == 3:
            self.level, self.dispersion, self.persistence = median(self.first), 0.1, 1
            self.typical = self.level * e
            self.information = self.typical / (1 + self.typical)

    def take(self, x, e, rate, blur):
        m, fitted = within(e * rate, 1e-6, LARGEST), max(self.dispersion, 0)
        stale = self.rings[0].trust * self.period if self.rings else 0
        young = 1 / within(self.seen - stale, min(self.seen, 32), 1000)
        a = fitted + (fitted + 1 / (self.typical + 0.2)) * (1.5 * math.sqrt(young) + 8 * young)
        a += blur + LEAST_DISPERSION + 1 / (self.information + 0.5)
        evidence, side, weight = evidence_of(x, m, a), 1 if x > m else -1, 1 / (1 + a * m)
        borne = max(min(self.ratios), 1)
        if self.incident and self.incident.side > 0:
            borne = max(borne, self.incident.held / (self.incident.due + 1e-9))
        trusted = min(x, ceiling(m * borne, a))
        scale = weight / max(self.persistence, 1)
        reach = min(1.5 / math.sqrt(m * scale), 15)
        if self.seen >= 32:
            for own, ratio in {1: 1 + min(reach, 8), -1: 1 / (1 + min(reach, 8))}.items():
                step = scale * (x * math.log(ratio) - m * (ratio - 1))
                step *= own > 0 or m > 1e-6
                self.sums[own] = max(self.sums[own] + within(step, -self.bar, 4), 0)

        calm, accepted = not self.incident, False
        if self.incident:
            self.follow(x, m, trusted, weight, scale, reach, evidence)
            accepted = self.close_if_over(side, evidence, rate, m, e, weight)
        if not self.incident and self.seen >= 32 and not accepted:
            self.raise_alarm(side, evidence, m)
        if calm and not self.incident and evidence < 12:
            self.learn(min(x, ceiling(m, a)), e, m, weight, young)
        self.ratios = [x / m, self.ratios[0]]
        for ring in self.rings:
            ring.events, ring.exposure = ring.events + trusted, ring.exposure + e

    def follow(self, x, m, trusted, weight, scale, reach, evidence):
        own, nearest = self.incident, 1 + 0.6 * reach
        ratio = (own.held + 0.01) / (own.due + 0.01)
        ratio = within(ratio, nearest, 1e6) if own.side > 0 else within(ratio, 0.05, 1 / nearest)
        lasts = scale * (x * math.log(ratio) - m * (ratio - 1))
        own.doubt = within(own.doubt + within(lasts, -3, 3), 0, 6)
        troubled = (own.side * (x - m) > 0 and evidence > self.bar) or (
            own.doubt == 6 and lasts > 0
        )
        own.quiet, own.age = 0 if troubled else own.quiet + 1, own.age + 1
        own.held, own.due = own.held * 63 / 64 + trusted * weight, own.due * 63 / 64 + m * weight
        own.peak_sum = max(own.peak_sum, self.sums[own.side])

    def close_if_over(self, side, evidence, rate, m, e, weight):
        """Returns whether the incident became the new normal."""
        own, value_bar = self.incident, self.bar + self.value_habits[side]
        replaced = self.sums[-own.side] > self.sum_bar(-own.side)
        if side != own.side:
            replaced |= evidence > value_bar
        else:
            replaced |= own.age > 24 and evidence > 4 * max(own.peak, value_bar)
            own.peak = own.peak if replaced else max(own.peak, evidence)
        closes = replaced or own.quiet >= 55 or (own.quiet >= self.quiet and not own.doubt)
        if not closes and own.age < self.patience:
            return False
        own.row[1], self.incident, self.sums[own.side] = self.tick, None, 0.0
        if not closes:
            ratio = (own.held + weight / 2) / own.due * m / (e * rate)
            self.level = within(self.level, rate / 16, rate * 16) * ratio
            self.typical = e * rate * ratio
            self.information, self.sums = min(own.held, own.due) + 0.5, {1: 0.0, -1: 0.0}
            for ring in self.rings:
                ring.scale *= ratio if ring.height else 1
        elif not self.rings or self.rings[0].height:
            raised = [(self.value_habits, own.side, own.peak)]
            raised += [(self.sum_habits, each, own.peak_sum) for each in {own.side, -1}]
            for habits, each, peak in raised:
                bar = self.bar + habits[each]
                habits[each] = within(1.15 * peak, bar, 1.35 * bar) - self.bar
        return not closes

    def raise_alarm(self, side, evidence, m):
        tests = [
            (side, ["dip", "spike"][side > 0], evidence, self.bar + self.value_habits[side], 0)
        ]
        tests += [(1, "rise", self.sums[1], self.sum_bar(1), 6)]
        tests += [(-1, "fall", self.sums[-1], self.sum_bar(-1), 6)]
        for own, kind, score, bar, doubt in tests:
            if score > bar:
                self.rows.append([self.tick, None, kind, m, score])
                self.incident = Incident(self.rows[-1], own, doubt, evidence * (own == side))
                return

    def learn(self, x, e, m, weight, young):
        wary = max(self.sums[side] - self.sum_habits[side] for side in (1, -1)) > self.bar / 2
        speed, a = 0.25 if wary else 1, max(self.dispersion, LEAST_DISPERSION)
        plain = within(e * self.level, 1e-6, LARGEST)
        worth = speed / (1 + a * plain)
        if self.information > 50:
            self.information *= 1 - speed * self.forgetting_at(worth * plain)
        self.level *= (self.information + worth * x) / (self.information + worth * plain)
        self.information += worth * min(x, 4 * plain + 4)

        gain = speed * young
        unit = min((1 + a * self.typical) / ((self.typical + 1e-6) * (1 + a * m)), 2 / m)
        excess = unit**2 * ((x - m) ** 2 - x - self.dispersion * m**2)
        self.dispersion = within(self.dispersion + gain * excess, -0.2 / (self.typical + 1), 100)
        self.typical += max(gain, 1 / 64) * (m - self.typical)
        self.drift += (within((x - m) * math.sqrt(weight / m), -3, 3) - self.drift) / 8
        spread = min(15 * self.drift**2, 6 * max(self.persistence, 1))
        self.persistence += gain * (spread - self.persistence)
