#include "crypto/machine/cpu.h"

enum muckle_cpu_path muckle_cpu_best_path(void)
{
#ifdef __x86_64__
    /* The compiler's runtime asks the processor once, and checks that the system saves the wide registers. */
    __builtin_cpu_init();
    if (!(__builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi") && __builtin_cpu_supports("bmi2") &&
          __builtin_cpu_supports("pclmul"))) {
        return MUCKLE_CPU_PORTABLE;
    }
    if (!(__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
          __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("vpclmulqdq"))) {
        return MUCKLE_CPU_AVX2;
    }
    return MUCKLE_CPU_AVX512;
#else
    return MUCKLE_CPU_PORTABLE;
#endif
}

const char *muckle_cpu_path_name(enum muckle_cpu_path path)
{
    static const char *const names[] = {
        [MUCKLE_CPU_PORTABLE] = "portable",
        [MUCKLE_CPU_AVX2] = "avx2",
        [MUCKLE_CPU_AVX512] = "avx512",
    };
    return names[path];
}
