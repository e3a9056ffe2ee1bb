/* Prefetching. Every loop fetches a little of the input to come, in step with its own
 * cost, so that memory is never idle. A burst would stall until its lines arrived. */
#include "compiler.h"

FU_INLINE void prefetch_next(fu_ahead *ahead, int lines) {
    if (ahead->lines <= 0) return;
    ahead->lines -= lines;
    for (int line = 0; line < lines; line++) {
        fu_prefetch(ahead->next);
        if (ahead->next == ahead->last) {
            ahead->last += ahead->shift;
            ahead->next = ahead->last - ahead->span;
        } else {
            ahead->next += ahead->step;
        }
    }
}
