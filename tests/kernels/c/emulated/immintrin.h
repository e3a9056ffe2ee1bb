/* AVX-512's intrinsics in plain C: SIMDe's, and those that its version 0.7 lacks. */
#define SIMDE_ENABLE_NATIVE_ALIASES
#define SIMDE_NO_NATIVE
#define _XMMINTRIN_H_INCLUDED /* SIMDe has its intrinsics too */
#include <simde/x86/avx512.h>

#ifndef _mm512_srav_epi32
static inline __m512i _mm512_srav_epi32(__m512i a, __m512i bits) {
    int32_t lanes[16], shifts[16];
    _mm512_storeu_si512(lanes, a);
    _mm512_storeu_si512(shifts, bits);
    for (int i = 0; i < 16; i++) lanes[i] >>= shifts[i];
    return _mm512_loadu_si512(lanes);
}
#endif
