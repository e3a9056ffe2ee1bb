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
#define YMM_STATE 0x06u
#define ZMM_STATE 0xE6u

/* MSVC's /arch lets the compiler use more than the set that it names, such as FMA and BMI with
   AVX2, and AVX512CD with AVX512. So a CPU needs all of the level x86-64-v3, or of x86-64-v4. */
enum { SSE3 = 0, SSSE3 = 9, FMA = 12, SSE4_1 = 19, SSE4_2 = 20, MOVBE = 22, POPCNT = 23,
       OSXSAVE = 27, AVX = 28, F16C = 29 }; /* bits of ECX in leaf 1 */
enum { BMI1 = 3, AVX2 = 5, BMI2 = 8, AVX512F = 16, AVX512DQ = 17, AVX512CD = 28, AVX512BW = 30,
       AVX512VL = 31 }; /* of EBX in leaf 7 */
enum { LZCNT = 5 };     /* of ECX in leaf 0x80000001 */
enum { EAX, EBX, ECX };

static int has(unsigned leaf, int place, unsigned features) {
    unsigned info[4];
    cpuid(leaf & 0x80000000u, info); /* gives the last leaf of the basic or the extended range */
    if (info[EAX] < leaf) return 0;
    cpuid(leaf, info);
    return (info[place] & features) == features;
}

static int runs_avx2(void) {
    unsigned sse = 1u << SSE3 | 1u << SSSE3 | 1u << SSE4_1 | 1u << SSE4_2 | 1u << POPCNT;
    return has(1, ECX, sse | 1u << FMA | 1u << MOVBE | 1u << OSXSAVE | 1u << AVX | 1u << F16C) &&
           has(7, EBX, 1u << BMI1 | 1u << AVX2 | 1u << BMI2) && has(0x80000001u, ECX, 1u << LZCNT) &&
           (saved_registers() & YMM_STATE) == YMM_STATE;
}

static int runs_avx512(void) {
    unsigned all = 1u << AVX512F | 1u << AVX512DQ | 1u << AVX512CD | 1u << AVX512BW | 1u << AVX512VL;
    return runs_avx2() && has(7, EBX, all) && (saved_registers() & ZMM_STATE) == ZMM_STATE;
}
#endif

/* Measured on Ice Lake and on Zen 3, where 50 columns in turns take half as long again. */
int fu_runs_in_turns(void) {
#ifdef FU_X86
    unsigned info[4];
    cpuid(0, info);
    if (info[ECX] == AMD_VENDOR) return 2;
#endif
    return 64;
}

const fu_simd *fu_simd_supported(int index) {
#if defined(FU_X86)
    if (runs_avx512() && index-- == 0) return &fu_avx512;
    if (runs_avx2() && index-- == 0) return &fu_avx2;
#elif defined(FU_ARM)
    if (index-- == 0) return &fu_neon;
#endif
    return index == 0 ? &fu_portable : NULL;
}
