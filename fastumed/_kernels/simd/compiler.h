/* The builtins that compilers spell differently. */
#ifndef FASTUMED_COMPILER_H
#define FASTUMED_COMPILER_H

#include <stdint.h>
#include <string.h>

#if defined(_MSC_VER) && !defined(__clang__)
#include <intrin.h>
#define FU_INLINE static __forceinline
#define FU_MAY_BE_UNUSED
#define FU_UNROLLED
#if defined(_M_ARM64)
#define fu_prefetch(address) __prefetch((const void *)(address))
#else
#define fu_prefetch(address) _mm_prefetch((const char *)(address), _MM_HINT_T0)
#endif
static inline int fu_highest_bit(uint64_t word) {
    unsigned long index;
    _BitScanReverse64(&index, word);
    return (int)index;
}
static inline int fu_lowest_bit(uint64_t word) {
    unsigned long index;
    _BitScanForward64(&index, word);
    return (int)index;
}
#else
#define FU_INLINE static inline __attribute__((always_inline))
#define FU_MAY_BE_UNUSED __attribute__((unused))
#define FU_UNROLLED _Pragma("GCC unroll 16")
#define fu_prefetch(address) __builtin_prefetch((const void *)(address), 0, 3)
static inline int fu_highest_bit(uint64_t word) { return 63 - __builtin_clzll(word); }
static inline int fu_lowest_bit(uint64_t word) { return __builtin_ctzll(word); }
#endif

/* Copies whole cache lines without first reading them. fu_settle must follow the last copy. */
#if defined(__x86_64__) || defined(_M_X64)
#include <xmmintrin.h>
#define fu_settle() _mm_sfence()
FU_INLINE void fu_store_far(float *to, const float *from, size_t count) {
    for (size_t at = 0; at < count; at += 4) _mm_stream_ps(to + at, _mm_loadu_ps(from + at));
}
#else
#define fu_settle()
#define fu_store_far(to, from, count) memcpy(to, from, (count) * sizeof(float))
#endif

/* GCC would unroll a short loop first, and then fail to vectorise it. */
#if defined(__GNUC__) && !defined(__clang__)
#define FU_LOOP _Pragma("GCC unroll 1")
#else
#define FU_LOOP
#endif

#endif
