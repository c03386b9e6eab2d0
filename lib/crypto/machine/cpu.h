/* The code paths of FrodoKEM and HQC. A path is an argument of every operation: the KEM table always passes the best
 * one, and tests and benchmarks pass each in turn. */
#ifndef MUCKLE_CRYPTO_MACHINE_CPU_H
#define MUCKLE_CRYPTO_MACHINE_CPU_H

/* A processor that runs one path also runs those before it. */
enum muckle_cpu_path {
    MUCKLE_CPU_PORTABLE,
    MUCKLE_CPU_AVX2,
    MUCKLE_CPU_AVX512,
};

/* Only functions that carry one of these use the extensions, so one binary runs on every x86-64. */
#define MUCKLE_TARGET_AVX2 __attribute__((target("avx2,bmi,bmi2,pclmul")))
#define MUCKLE_TARGET_AVX512 __attribute__((target("avx2,bmi,bmi2,pclmul,avx512f,avx512bw,avx512vl,vpclmulqdq")))

/* The address of prefix_portable, prefix_avx2 or prefix_avx512. */
#ifdef __x86_64__
#define MUCKLE_CPU_SELECT(path, prefix) \
    ((path) == MUCKLE_CPU_AVX512 ? &prefix##_avx512 : (path) == MUCKLE_CPU_AVX2 ? &prefix##_avx2 : &prefix##_portable)
#else
#define MUCKLE_CPU_SELECT(path, prefix) ((void)(path), &prefix##_portable)
#endif

enum muckle_cpu_path muckle_cpu_best_path(void);
const char *muckle_cpu_path_name(enum muckle_cpu_path path);

#endif
