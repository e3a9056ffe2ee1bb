/* Prefetching. Every loop fetches a little of the input to come, in step with its own
 * cost, so that memory is never idle. A burst would stall until its lines arrived. */
#include "compiler.h"

FU_INLINE void prefetch_next(fu_ahead *ahead, int lines) {
    if (ahead->runs <= 0) return;
    for (int line = 0; line < lines; line++) fu_prefetch(ahead->next + 64 * (uintptr_t)line);
    ahead->next += 64 * (uintptr_t)lines;
    if (ahead->next >= ahead->end) {
        ahead->end += (uintptr_t)ahead->stride;
        ahead->next = ahead->end - (uintptr_t)ahead->run_bytes;
        ahead->runs--;
    }
}
