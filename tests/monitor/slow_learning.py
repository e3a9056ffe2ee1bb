"""The level and the variances of the monitor's slow twin, as in simd/learning.h."""

from fastumed._monitor.settings import CONSTANTS as C
from tests.monitor.slow_distribution import DOWN, UP, clip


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

    def hold_under(self, most):
        self.slow, self.quick = min(self.slow, most), min(self.quick, most)


class Level:
    """What a stream has learnt, apart from its seasons."""

    def restart(self, rate, exposure):
        self.level, self.exposure = rate, exposure
        self.information = rate * exposure / (1 + rate * exposure)
        self.dispersion, self.wander = Variance(C.FIRST_DISPERSION), Variance(0)
        self.low_dispersion, self.curvature, self.earlier = C.FIRST_DISPERSION, 1, [0] * 4
        self.learnt = self.recent_count = self.recent_mean = self.sum = self.far_off = 0
        self.run, self.habits, self.habit_left, self.incident = [0, 0], {UP: 1, DOWN: 1}, 0, None

    def dispersion_on(self, side, noise):
        low = C.LOW_MARGIN * max(self.low_dispersion, 0) + noise
        return self.dispersion.value if side == UP else min(self.dispersion.value, low)

    def terms(self, typical, a):
        return 1 + a * ((1 - self.curvature) * typical + 1), a * self.curvature

    def learn_variances(self, y, steady, model, share, calm):
        local, typical = model.local, model.typical
        gain, quick = (
            1 / (min(self.learnt, self.watch.slow_memory) + 1),
            1 / self.watch.quick_memory,
        )

        def unit(mean, curvature=self.curvature):
            return mean * (curvature * mean + (1 - curvature) * typical + 1)

        excess = ((y - local) ** 2 - y - model.extra * local**2 / 2) / unit(local)
        noise = 1 / (typical + 1)
        variance = self.dispersion.value + noise
        excess = min(excess, C.MOST_SURPRISE * (variance + C.LEAST_DISPERSION + gain))
        surprise = (excess - self.dispersion.slow) / variance
        step = clip(surprise, -1, C.CLIP**2 - 1) * (local - typical) / (local + typical)
        self.curvature = clip(self.curvature + C.CURVATURE_STEP * share * step, 0, 1)
        self.dispersion.learn(excess, share, gain, quick, noise, C.MOST_DISPERSION)
        if share and y < local:
            between, low = (y + 2 * local) / 3, self.low_dispersion
            excess = ((y - local) ** 2 - between) / unit(between)
            low += min(2 * share * max(gain, quick), 0.5) * (excess - low)
            self.low_dispersion = clip(low, -1, self.dispersion.value)

        kept = 1 - 1 / C.RECENT_VALUES
        self.recent_count = self.recent_count * kept + model.weight * steady
        mean = self.recent_mean = self.recent_mean * kept + model.weight * model.mean
        noise = 1 / (mean + 1) / (1 + kept)
        excess = min(
            ((self.recent_count - mean) / (mean + 1)) ** 2, C.CLIP**2 * (self.wander.value + noise)
        )
        excess -= noise * mean / (mean + 1)
        self.wander.learn(excess, share * calm, gain, quick, noise / 2, C.MOST_WANDER)
