/* Prints the instruction set that dispatch.c chooses, without running any of its code. */
#include <stdio.h>

#include "simd.h"

const fu_simd fu_portable = {.name = "portable"}, fu_avx2 = {.name = "avx2"},
              fu_avx512 = {.name = "avx512"};

int main(void) {
    puts(fu_simd_supported(0)->name);
    return 0;
}
