/* Built for the baseline processor, so that it is safe to call anywhere. */
#include "routines.h"

extern const tc_routines tc_portable, tc_avx2, tc_avx512;

const tc_routines *tc_supported(int index) {
    const tc_routines *found[3];
    int count = 0;
#ifdef TC_X86_BUILDS
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) found[count++] = &tc_avx512;
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) found[count++] = &tc_avx2;
#endif
    found[count++] = &tc_portable;
    return index < count ? found[index] : NULL;
}

int tc_has_openmp(void) {
#ifdef _OPENMP
    return 1;
#else
    return 0;
#endif
}
