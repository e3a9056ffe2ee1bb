/* The builtins that compilers spell differently. */
#ifndef FASTUMED_COMPILER_H
#define FASTUMED_COMPILER_H

#include <stdint.h>

#if defined(_MSC_VER) && !defined(__clang__)
#include <intrin.h>
#define FU_INLINE static __forceinline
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
#define FU_UNROLLED _Pragma("GCC unroll 16")
#define fu_prefetch(address) __builtin_prefetch((const void *)(address), 0, 3)
static inline int fu_highest_bit(uint64_t word) { return 63 - __builtin_clzll(word); }
static inline int fu_lowest_bit(uint64_t word) { return __builtin_ctzll(word); }
#endif

/* GCC would unroll a short loop first, and then fail to vectorise it. */
#if defined(__GNUC__) && !defined(__clang__)
#define FU_LOOP _Pragma("GCC unroll 1")
#else
#define FU_LOOP
#endif

#endif
