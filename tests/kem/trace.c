/* Valgrind cannot run AVX-512. This steps through that path's kernels, which are all that sets it apart, and requires
 * the same instruction addresses for zeros as for noise. Unlike valgrind, it sees no data addresses, and only the
 * branches that these two inputs decide differently. */
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <ucontext.h>

#include "crypto/frodo/kernels.h"
#include "crypto/hqc/kernels.h"
#include "crypto/keccak/kernels.h"
#include "sets.h"

#ifdef __x86_64__
#include <x86intrin.h>

enum {
    TRAP_FLAG = 0x100
};

static struct {
    struct muckle_keccak_x8 states;
    struct muckle_frodo_matrix matrix[3];
    struct muckle_hqc_poly poly[3];
    struct muckle_hqc_support support;
} secrets;

static volatile uint64_t digest;

static void on_step(int signal, siginfo_t *info, void *context)
{
    static uint64_t previous;
    uint64_t address = (uint64_t)((ucontext_t *)context)->uc_mcontext.gregs[REG_RIP];

    (void)signal;
    (void)info;
    if (address != previous) { /* a string instruction traps again and again */
        digest = (digest ^ address) * 0x100000001B3;
    }
    previous = address;
}

/* A step takes microseconds, so the sizes are small. */
static void run_kernels(void)
{
    uint64_t *lanes = (uint64_t *)&secrets.states;
    struct muckle_frodo_matrix *m = secrets.matrix;
    struct muckle_hqc_poly *p = secrets.poly;

    muckle_keccak_avx512.permute(lanes);
    muckle_keccak_avx512.permute_pair(lanes, lanes + MUCKLE_KECCAK_LANES);
    muckle_keccak_avx512.squeeze_x8((uint8_t *)&m[0], sizeof m[0].row[0], 1, &secrets.states);
    muckle_frodo_avx512.add_product(&m[0], &m[1], 0, &m[2], 64);
    muckle_frodo_avx512.add_product_transposed(m[0].row[0], &m[1], &m[2], 64);
    muckle_frodo_avx512.sample(&muckle_frodo_640, m[1].row[0], 64);
    muckle_hqc_avx512.decode_reed_muller(&muckle_hqc_1, p[0].bytes, p[1].bytes);
    muckle_hqc_avx512.add_product(&muckle_hqc_1, &p[0], &p[1], &p[2]);
    muckle_hqc_avx512.add_support(&muckle_hqc_1, &p[0], &secrets.support);
}

static void planted_branch(void)
{
    static volatile unsigned count;

    if (secrets.support.position[0] != 0)
        count++;
}

static __attribute__((noinline)) uint64_t trace(void (*operation)(void))
{
    secrets.support.weight = 8;
    digest = 0;
    __writeeflags(__readeflags() | TRAP_FLAG);
    operation();
    __writeeflags(__readeflags() & ~(unsigned long long)TRAP_FLAG);
    return digest;
}

static bool branches_on_secrets(void (*operation)(void))
{
    memset(&secrets, 0, sizeof secrets);
    operation(); /* so that the dynamic linker has done its work */
    memset(&secrets, 0, sizeof secrets);
    uint64_t on_zeros = trace(operation);
    fill(&secrets, sizeof secrets, 1);
    return trace(operation) != on_zeros;
}

int main(void)
{
    const struct sigaction action = { .sa_sigaction = on_step, .sa_flags = SA_SIGINFO };

    if (muckle_cpu_best_path() != MUCKLE_CPU_AVX512)
        return 77;
    if (sigaction(SIGTRAP, &action, NULL) != 0 || !branches_on_secrets(planted_branch)) {
        fputs("stepping does not show a planted branch\n", stderr);
        return 1;
    }
    if (branches_on_secrets(run_kernels)) {
        fputs("an AVX-512 kernel ran other instructions for other secrets\n", stderr);
        return 1;
    }
    return 0;
}
#else
int main(void)
{
    return 77;
}
#endif
