/* Runs every operation with its secrets marked as uninitialised, so that valgrind reports any branch
 * or address that depends on them. scripts/check-constant-time.sh builds and runs it.
 *
 *     constant_time PATH [branch|index]
 *
 * The second argument plants that leak, to show that valgrind would see one. */
#include <stdio.h>
#include <string.h>

#include <valgrind/memcheck.h>

#include "sets.h"

static struct run run;

/* Whether the marks reached this output. If not, valgrind lost track of the secrets and its silence means nothing. */
static bool is_secret(const uint8_t *byte)
{
    uint8_t undefined_bits = 0;
    return VALGRIND_GET_VBITS(byte, &undefined_bits, 1) == 1 && undefined_bits != 0;
}

/* Valgrind follows marks and not values, so one ciphertext stands for all, honest or not. It stays marked, as does the
 * owner's copy of the public key. */
static bool exchange(const struct set *set, enum muckle_cpu_path path)
{
    run_init(&run, set, path, 1);
    (void)VALGRIND_MAKE_MEM_UNDEFINED(run.seed, sizeof run.seed);
    (void)VALGRIND_MAKE_MEM_UNDEFINED(run.random, sizeof run.random);
    run_keygen(&run);
    bool tracked = is_secret(&run.pk[set->pk_len - 2]);
    (void)VALGRIND_MAKE_MEM_DEFINED(run.pk, sizeof run.pk);
    run_encaps(&run);
    run_decaps(&run);
    return tracked && is_secret(run.sent) && is_secret(run.received);
}

static void plant(const char *leak)
{
    static volatile uint8_t table[256];

    if (strcmp(leak, "index") == 0)
        table[0] = table[run.received[0]];
    else if (run.received[0] == run.sent[1])
        puts("equal");
}

static int check(enum muckle_cpu_path path, const char *leak)
{
    FOR_EACH_SET (set) {
        if (!exchange(set, path)) {
            fprintf(stderr, "%s: the secrets were not tracked\n", set->name);
            return 1;
        }
        if (leak != NULL) {
            plant(leak);
            break;
        }
    }
    return 0;
}

int main(int argc, char **argv)
{
    FOR_EACH_PATH (path)
        if (argc > 1 && strcmp(argv[1], muckle_cpu_path_name(path)) == 0)
            return check(path, argv[2]);
    return 77;
}
