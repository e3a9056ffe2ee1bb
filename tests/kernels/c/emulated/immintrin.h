/* AVX-512's intrinsics in plain C: SIMDe's, and those that its version 0.7.2 lacks. */
#define SIMDE_ENABLE_NATIVE_ALIASES
#define SIMDE_NO_NATIVE
#define _XMMINTRIN_H_INCLUDED /* SIMDe has its intrinsics too */

/* Some packages of that version leave out avx512.h, which would include all of these. */
#include <simde/x86/avx512/setzero.h> /* first, as insert.h uses it without including it */
#include <simde/x86/avx512/add.h>
#include <simde/x86/avx512/and.h>
#include <simde/x86/avx512/blend.h>
#include <simde/x86/avx512/broadcast.h>
#include <simde/x86/avx512/cmpgt.h>
#include <simde/x86/avx512/insert.h>
#include <simde/x86/avx512/loadu.h>
#include <simde/x86/avx512/min.h>
#include <simde/x86/avx512/movm.h>
#include <simde/x86/avx512/or.h>
#include <simde/x86/avx512/packs.h>
#include <simde/x86/avx512/packus.h>
#include <simde/x86/avx512/mul.h>
#include <simde/x86/avx512/permutex2var.h>
#include <simde/x86/avx512/permutexvar.h>
#include <simde/x86/avx512/set1.h>
#include <simde/x86/avx512/storeu.h>
#include <simde/x86/avx512/sub.h>
#include <simde/x86/avx512/unpackhi.h>
#include <simde/x86/avx512/unpacklo.h>
#include <simde/x86/avx512/xor.h>

/* Defines a function of two vectors by its lane i, given their lanes a and b. */
#define BY_LANES(name, lane)                                  \
    static inline __m512i name(__m512i left, __m512i right) { \
        int32_t a[16], b[16], out[16];                        \
        _mm512_storeu_si512(a, left);                         \
        _mm512_storeu_si512(b, right);                        \
        for (int i = 0; i < 16; i++) out[i] = lane;           \
        return _mm512_loadu_si512(out);                       \
    }

#ifndef _mm512_srav_epi32
BY_LANES(_mm512_srav_epi32, a[i] >> b[i])
#endif
#ifndef _mm512_sllv_epi32
BY_LANES(_mm512_sllv_epi32, (int32_t)((uint32_t)a[i] << b[i]))
#endif
#ifndef _mm512_unpacklo_epi32
BY_LANES(_mm512_unpacklo_epi32, (i % 2 ? b : a)[i / 4 * 4 + i % 4 / 2])
#endif
