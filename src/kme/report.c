#include "kme/report.h"

#include <stddef.h>

#include "base/text.h"

#define PREFIX "muckle_simulator_link_"
#define FIGURE(member) offsetof(struct muckle_kme_figures, member)

static const struct {
    const char *name, *type;
    size_t offset;
    const char *help;
} metrics[] = {
    { "made_bits_total", "counter", FIGURE(made), "Key that the link made, without its first fill." },
    { "spilled_bits_total", "counter", FIGURE(spilled), "The part of it for which its store had no room." },
    { "carried_bits_total", "counter", FIGURE(carried), "Key that it used up to carry keys." },
    { "carried_keys_total", "counter", FIGURE(keys), "The keys that it carried, of any size." },
    { "refused_requests_total", "counter", FIGURE(refused),
      "Draws that failed because it was down or had too little." },
    { "stock_bits", "gauge", FIGURE(stock), "Key in its store." },
};

/* A name may be any text, and a label is UTF-8 between quotes. */
static void print_label(FILE *out, const char *name)
{
    char text[1024];

    muckle_escape(text, sizeof text, muckle_text(name));
    for (const char *c = text; *c != '\0'; c++)
        fprintf(out, "%s%c", *c == '"' || *c == '\\' ? "\\" : "", *c);
}

void muckle_kme_print_metrics(FILE *out, const struct muckle_kme_network *network)
{
    for (size_t m = 0; m < MUCKLE_COUNT(metrics); m++) {
        const char *name = metrics[m].name;
        fprintf(out, "# HELP " PREFIX "%s %s\n# TYPE " PREFIX "%s %s\n", name, metrics[m].help, name, metrics[m].type);
        for (size_t i = 0; i < network->config.link_count; i++) {
            double value;
            memcpy(&value, (const char *)muckle_kme_figures(network, i) + metrics[m].offset, sizeof value);
            fprintf(out, PREFIX "%s{link=\"", name);
            print_label(out, network->config.links[i].head.name);
            fprintf(out, "\"} %.0f\n", value);
        }
    }
}

void muckle_kme_log_totals(muckle_kme_log_fn *log, const struct muckle_kme_network *network)
{
    char line[1024];

    for (size_t i = 0; i < network->config.link_count; i++) {
        const struct muckle_kme_figures *link = muckle_kme_figures(network, i);
        snprintf(line, sizeof line,
                 "link %.200s made %.0f bits, spilled %.0f, carried %.0f in %.0f keys, and holds %.0f; it refused %.0f "
                 "requests",
                 network->config.links[i].head.name, link->made, link->spilled, link->carried, link->keys, link->stock,
                 link->refused);
        log(line);
    }
}
