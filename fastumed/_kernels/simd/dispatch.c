/* Which instruction sets the CPU has and the operating system has enabled. */
#include "simd.h"

extern const fu_simd fu_portable, fu_avx2, fu_avx512, fu_neon;

#ifdef FU_X86
#if defined(_MSC_VER) && !defined(__clang__)
#include <immintrin.h>
#include <intrin.h>
static void cpuid(unsigned leaf, unsigned out[4]) { __cpuidex((int *)out, (int)leaf, 0); }
static uint64_t saved_registers(void) { return _xgetbv(0); }
#else
#include <cpuid.h>
static void cpuid(unsigned leaf, unsigned out[4]) {
    __cpuid_count(leaf, 0, out[0], out[1], out[2], out[3]);
}
static uint64_t saved_registers(void) {
    uint32_t low, high;
    __asm__ volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
    return (uint64_t)high << 32 | low;
}
#endif

#define AMD_VENDOR 0x444D4163u /* the end of "AuthenticAMD" */
#define OSXSAVE_AND_AVX 0x18000000u
#define AVX2 0x20u
#define AVX512_F_DQ_BW_VL 0xC0030000u
#define YMM_STATE 0x06u
#define ZMM_STATE 0xE6u

static int supports(unsigned features, unsigned state) {
    unsigned info[4];
    cpuid(0, info);
    if (info[0] < 7) return 0;
    cpuid(1, info);
    if ((info[2] & OSXSAVE_AND_AVX) != OSXSAVE_AND_AVX) return 0;
    cpuid(7, info);
    return (info[1] & features) == features && (saved_registers() & state) == state;
}
#endif

/* Measured on Ice Lake and on Zen 3, where 50 columns in turns take half as long again. */
int fu_runs_in_turns(void) {
#ifdef FU_X86
    unsigned info[4];
    cpuid(0, info);
    if (info[2] == AMD_VENDOR) return 2;
#endif
    return 64;
}

const fu_simd *fu_simd_supported(int index) {
#if defined(FU_X86)
    if (supports(AVX512_F_DQ_BW_VL, ZMM_STATE) && index-- == 0) return &fu_avx512;
    if (supports(AVX2, YMM_STATE) && index-- == 0) return &fu_avx2;
#elif defined(FU_ARM)
    if (index-- == 0) return &fu_neon;
#endif
    return index == 0 ? &fu_portable : NULL;
}
