/* The constants of the monitor's step. The C code, the Python layer and the tests' twin all read
 * them from this table, whose rows are a name, a value, a kind and a reason.
 *
 * A derived one follows from the mathematics or from the documented behaviour. A tuned one was
 * chosen on studies/watchful.py, hidden_trouble.py, monitor.py, labelled.py and nab.py together.
 * A guard only keeps the arithmetic or the time within bounds.
 */
#ifndef FASTUMED_CONSTANTS_H
#define FASTUMED_CONSTANTS_H

#define FU_CONSTANTS(X) \
    /* Starting a stream. */ \
    X(WARM_UP, 32, derived, "values for which a new stream is silent") \
    X(FIRST_VALUES, 3, tuned, "in a row and far off, in the warm-up, start a stream anew") \
    X(FAR_OFF, 8, tuned, "times the level, is too far off for what was learnt to hold") \
    X(FIRST_DISPERSION, 0.1, tuned, "lies between those of machines and of people") \
    X(YOUTH, 3, tuned, "over the values learnt from, is the variance's relative error") \
    X(FEW_EVENTS, 3, tuned, "are added to both counts of a ratio, so that 0 and 1 are alike") \
    X(UNSEEN_EVENTS, 0.3, tuned, "stand for the rate where none was seen") \
    /* The level and the variance. */ \
    X(MEMORY_DAYS, 1, tuned, "of the level, so that it follows growth but not a season") \
    X(FEWEST_MEMORY, 190, tuned, "values in that") \
    X(MOST_MEMORY, 1440, tuned, "values in that") \
    X(LEAST_INFORMATION, 50, tuned, "events, under which a level forgets nothing") \
    X(RECENT_VALUES, 9, tuned, "in the recent ratio and in the usual exposure") \
    X(CLIP, 3, tuned, "standard deviations, beyond which a value teaches no more") \
    X(MOST_SURPRISE, 60, tuned, "times the variance, is the most that one value says of it") \
    X(BURST, 3, tuned, "times the recent values, is a burst and no change of level") \
    X(SLOW_DAYS, 2.5, tuned, "the memory of the variances") \
    X(FEWEST_SLOW, 870, tuned, "values in that") \
    X(LONGEST_DAYS, 28, tuned, "the longest that they remember, and the fewest values") \
    X(LOW_MARGIN, 1.5, tuned, "times the low values' dispersion, is the most under the mean") \
    X(VISIT_MARGIN, 1.2, tuned, "times the variance between visits, is the most that one can be") \
    X(CURVATURE_STEP, 0.015, tuned, "by which one surprising value moves the curvature") \
    X(QUICK_FACTOR, 4.5, tuned, "times a quick estimate, is the most that a variance can be") \
    X(LEAST_DISPERSION, 1.6e-3, tuned, "as real traffic jumps by a few percent for no reason") \
    X(LULL, 9, tuned, "times under the typical count, a mean gains no more variance from it") \
    /* Opening an incident. */ \
    X(TESTS, 12, tuned, "share alpha: a value and a sum on each side, and a margin") \
    X(USUAL_STEP_SECONDS, 300, derived, "stands for the step where there is none") \
    X(FINE_STEP_RISE, 7.5, tuned, "is added to a value's threshold at each e-fold finer step") \
    X(SHIFT, 1.6, tuned, "standard deviations, that the sum looks for") \
    X(WANDER_SHIFT, 17, tuned, "deviations of the wander, that it looks for at least") \
    X(WANDER_VALUES, 32, tuned, "for which the sum takes a wander to last, or a week if less") \
    X(LARGEST_STEP, 9, tuned, "of the sum, so that one spike is no rise") \
    X(LARGEST_FALL, 1.2, tuned, "times the mean, is the most that a fall's shift may be") \
    X(ESCALATION, 5, tuned, "times an incident's worst ratio, opens another") \
    X(LARGEST_DRIFT, 3, derived, "times the level of under four weeks ago, is a rise or a fall") \
    /* Closing one. */ \
    X(QUIET_HOURS, 2, derived, "without trouble, close an incident") \
    X(FEWEST_QUIET, 3, derived, "values in that") \
    X(MOST_QUIET, 24, derived, "values in that") \
    X(PATIENCE_DAYS, 2.25, derived, "make a change the normal; a weekend must not") \
    X(FEWEST_PATIENCE, 48, derived, "values in that, or half a silence if that is fewer") \
    X(SILENCE_DAYS, 14, derived, "make even silence the normal") \
    X(FEWEST_SILENCE, 14, derived, "values in that") \
    X(HELD_VALUES, 64, tuned, "the memory of an incident's own level") \
    X(LARGEST_MISFIT, 2, tuned, "times what was thought, shows that a model does not fit") \
    X(HABIT_SHARE, 0.25, tuned, "of its peak, to which a recovered incident raises the threshold") \
    X(LEAST_HABIT_GROWTH, 1.3, tuned, "by which that multiplies the threshold") \
    X(MOST_HABIT_GROWTH, 2.1, tuned, "so that one incident is not yet a habit") \
    X(HABIT_DAYS, 14, tuned, "halve a habit") \
    X(MOST_HABIT_UP, 24, guard, "times the threshold, so that a far larger spike still passes it") \
    X(MOST_HABIT_DOWN, 2, guard, "times the threshold, so that an outage still passes it") \
    X(NO_HABIT, 20, tuned, "times the threshold, makes an incident too grave to be a habit") \
    /* The seasons. */ \
    X(WEEKLY_VISITS, 4, tuned, "count in a turn of over a day, so that five weeks replace them") \
    X(AGREEMENT, 5.7, tuned, "standard deviations, within which a visit agrees with the median") \
    X(CERTAIN, 49, tuned, "the contrast from which a box enters the forecast") \
    X(PLAUSIBLE, 3, tuned, "the contrast from which it enters the second forecast") \
    X(CHANCE_CONTRAST, 1.45, tuned, "James and Stein's 1, raised for the skew of counts") \
    X(WANDER_IN_BOX, 0.3, tuned, "of the wander is noise; the rest may be an unlearnt season") \
    X(SCALE_TURNS, 11, tuned, "of the shortest ring, are the memory of the slow scale") \
    X(UNLIKE, 4, tuned, "times the shorter seasons, a box no longer has their shape") \
    X(SHAPE_ERROR, 2.9, tuned, "times a box's difference from them, is the error of that shape") \
    X(LEAST_ROUGHNESS, 0.25, tuned, "makes a box rough, and half of it is a burst in a visit") \
    /* Limits. */ \
    X(LEAST_MEAN, 5e-5, guard, "so that no count is impossible") \
    X(LEAST_FAILURES, 9.765625e-4, guard, "of the trials, are allowed for at any rate of success") \
    X(MOST_DISPERSION, 10, guard, "beyond which no value could be trouble") \
    X(MOST_WANDER, 0.12, tuned, "so that a wild stream still shows a lasting change") \
    X(LARGEST_COUNT, 1e15, guard, "or exposure, whose square a float still holds") \
    X(HUGE_RATE, 1e30, guard, "the largest count over the least exposure") \
    X(TINY, 1e-21, guard, "keeps a divisor from 0") \
    X(MOST_VALUES, 16777215, guard, "up to which a float counts") \
    X(LONGEST_RUN, 4096, guard, "steps of a gap of zeros are run, and the rest are missing")

#endif
