#include "lab/measure/rows.h"

#include <stdio.h>

#include <jansson.h>

#include "util/value.h"
#include "util/wrap.h"

const struct muckle_paper_row muckle_paper_table[MUCKLE_PAPER_ROWS] = {
    { "ML-KEM-512", 1.6e9, 29200 },      { "ML-KEM-768", 1.7e9, 31300 },
    { "ML-KEM-1024", 1.7e9, 33900 },     { "HQC-1", 2.9e9, 44500 },
    { "HQC-5", 6.0e9, 89400 },           { "FrodoKEM-640-SHAKE", 1.8e9, 82500 },
    { "FrodoKEM-976-SHAKE", 0, 118600 }, { "FrodoKEM-1344-SHAKE", 2.4e9, 153900 },
};

static const char *const headings[] = {
    [MUCKLE_LAB_KEM] = "Muckle# (mode kem)",
    [MUCKLE_LAB_SIGNATURE] = "Muckle+ (mode signature, with ML-DSA-87 and Ed25519)",
    [MUCKLE_LAB_PSK] = "Muckle (mode psk, with no certificates)",
};

static const struct {
    const char *name, *column, *note;
} counters[] = {
    [MUCKLE_COUNTER_NONE] = { NULL, "Mcycles", "This machine does not let us count cycles." },
    [MUCKLE_COUNTER_CYCLES] = { "cpu", "Mcycles", "Cycles are the processor's own count, in user mode." },
    [MUCKLE_COUNTER_TSC] = { "tsc", "Mticks",
                             "This machine does not let us count cycles. Ticks are those of its time-stamp counter, "
                             "which runs at a fixed rate, whatever the speed of the core." },
};

/* The paper measures Muckle# with full chains, and nothing else. */
static struct muckle_paper_row paper_for(const struct muckle_bench_row *row)
{
    for (size_t i = 0; row->full && row->lab.mode == MUCKLE_LAB_KEM && i < MUCKLE_PAPER_ROWS; i++)
        if (strcmp(muckle_paper_table[i].kem, row->lab.kem) == 0)
            return muckle_paper_table[i];
    return (struct muckle_paper_row){ 0 };
}

static void print_figure(int width, int decimals, double value)
{
    if (value > 0)
        printf(" %*.*f", width, decimals, value);
    else
        printf(" %*s", width, "-");
}

static void print_memory_row(const struct muckle_bench_row *row, bool first)
{
    const char *column = counters[muckle_meter_counter()].column;
    struct muckle_paper_row paper = paper_for(row);

    if (first) {
        bool in_paper = row->lab.mode == MUCKLE_LAB_KEM;
        printf("%-*s%s\n", in_paper ? 63 : 0, headings[row->lab.mode], in_paper ? "the paper:" : "");
        printf("%-19s %-5s %9s %8s %8s %6s%s\n", "KEM", "certs", "ms", column, "bytes", "trips",
               in_paper ? "   Mcycles   bytes" : "");
    }
    printf("%-19s %-5s %9.3f", row->lab.kem, row->full ? "full" : "known", row->median.cost.us / 1e3);
    print_figure(8, 2, row->median.cost.cycles / 1e6);
    printf(" %8zu %6zu", row->median.bytes, row->median.round_trips);
    if (paper.kem != NULL) {
        print_figure(9, 0, paper.cycles / 1e6);
        print_figure(7, 0, (double)paper.bytes);
    }
    putchar('\n');
}

static void print_socket_row(const struct muckle_bench_row *row, bool first)
{
    uint64_t rate = row->lab.key_rate;

    if (first) {
        printf("%s, %s, known peer, link delay %s\n", headings[row->lab.mode], row->lab.kem,
               muckle_quantity_text(MUCKLE_DURATION, row->lab.delay).text);
        printf("%-12s %10s %10s %10s %11s %8s %6s\n", "key rate", "keys/s", "stages/s", "ms", "ms for keys", "bytes",
               "trips");
    }
    printf("%-12s", rate != 0 ? muckle_quantity_text(MUCKLE_RATE, rate).text : "no limit");
    print_figure(10, 1, (double)rate / (8 * MUCKLE_QKD_KEY_LEN));
    printf(" %10.1f %10.3f %11.3f %8zu %6zu\n", row->stages_per_second, row->median.cost.us / 1e3, row->kme_us / 1e3,
           row->median.bytes, row->median.round_trips);
}

static void print_notes(const struct muckle_bench_row *first)
{
    printf("\nMedians of %zu stages, both ends together in one thread. Trips are round trips.\n", first->rounds);
    if (first->over_sockets) {
        muckle_print_wrapped(stdout,
                             "Stages run back to back over TCP on loopback, and each takes one key from the simulator "
                             "over HTTPS. Where stages/s meets keys/s, the QKD link is the limit.",
                             0);
        return;
    }
    muckle_print_wrapped(stdout,
                         "No stage waits for its QKD key, and state stays in memory. A full stage is a first contact, "
                         "with nothing cached; a known one follows it.",
                         0);
    muckle_print_wrapped(stdout, counters[muckle_meter_counter()].note, 0);
    if (first->lab.mode == MUCKLE_LAB_KEM)
        muckle_print_wrapped(stdout,
                             "The paper's figures (arXiv 2411.04030) are from Python on another machine, a 2.6 GHz "
                             "Intel i5. It calls HQC-1 and HQC-5 HQC-128 and HQC-256.",
                             0);
}

static bool was_held_up(const struct muckle_bench_row *rows, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (rows[i].median.cost.us > 1.1 * rows[i].median.cost.cpu_us)
            return true;
    return false;
}

void muckle_bench_print_table(const struct muckle_bench_row *rows, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        bool first = i == 0 || rows[i].lab.mode != rows[i - 1].lab.mode;
        if (first && i > 0)
            putchar('\n');
        (rows[i].over_sockets ? print_socket_row : print_memory_row)(&rows[i], first);
    }
    print_notes(rows);
    if (!rows->over_sockets && was_held_up(rows, count))
        puts("Other programs slowed this run down. For CPU time alone, see cpu_us in --json.");
}

static json_t *count_or_null(double value)
{
    return value > 0 ? json_integer((json_int_t)value) : json_null();
}

static json_t *extras_of(const struct muckle_bench_row *row)
{
    struct muckle_paper_row paper = paper_for(row);

    if (row->over_sockets)
        return json_pack("{s:o, s:I, s:f, s:f}", "key_rate", count_or_null((double)row->lab.key_rate), "delay_ms",
                         (json_int_t)row->lab.delay, "kme_us", row->kme_us, "stages_per_second",
                         row->stages_per_second);
    return json_pack("{s:o, s:o}", "paper_cycles", count_or_null(paper.cycles), "paper_bytes",
                     count_or_null((double)paper.bytes));
}

static json_t *json_of(const struct muckle_bench_row *row)
{
    const struct muckle_bench_stage *median = &row->median;
    json_t *object = json_pack(
        "{s:s, s:s, s:s, s:f, s:f, s:o, s:s?, s:I, s:I, s:I}", "mode", muckle_lab_modes[row->lab.mode], "kem",
        row->lab.kem, "certs", row->full ? "full" : "known", "us", median->cost.us, "cpu_us", median->cost.cpu_us,
        "cycles", count_or_null(median->cost.cycles), "counter", counters[muckle_meter_counter()].name, "bytes",
        (json_int_t)median->bytes, "round_trips", (json_int_t)median->round_trips, "rounds", (json_int_t)row->rounds);

    if (json_object_update_new(object, extras_of(row)) == 0)
        return object;
    json_decref(object);
    return NULL;
}

muckle_result muckle_bench_print_json(const struct muckle_bench_row *rows, size_t count, muckle_error *err)
{
    json_auto_t *array = json_array();

    for (size_t i = 0; i < count; i++)
        if (json_array_append_new(array, json_of(&rows[i])) != 0)
            return muckle_explain(err, MUCKLE_ERR_MEMORY);
    if (json_dumpf(array, stdout, JSON_INDENT(2) | JSON_REAL_PRECISION(7)) != 0 || putchar('\n') == EOF)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot write to standard output");
    return MUCKLE_OK;
}
