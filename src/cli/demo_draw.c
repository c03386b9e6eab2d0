#include "cli/demo_draw.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/text.h"
#include "util/wrap.h"

#define TEXT_COLUMN 12 /* behind the labels */
#define ARROW_WIDTH 60

#define BOLD "\033[1m"
#define GREEN "\033[32m"
#define RED "\033[31m"
#define PLAIN "\033[0m"

static const char *style(const char *code)
{
    const char *terminal = getenv("TERM"), *no_colour = getenv("NO_COLOR");
    bool styled = isatty(STDOUT_FILENO) && terminal != NULL && strcmp(terminal, "dumb") != 0;

    return styled && (no_colour == NULL || *no_colour == '\0') ? code : "";
}

static void draw_label(const char *label, const char *colour)
{
    printf("   %s%-*s%s", style(colour), TEXT_COLUMN - 3, label, style(PLAIN));
}

struct digits {
    char text[32];
};

static struct digits with_commas(size_t number)
{
    struct digits out;

    if (number < 1000)
        snprintf(out.text, sizeof out.text, "%zu", number);
    else
        snprintf(out.text, sizeof out.text, "%.24s,%03zu", with_commas(number / 1000).text, number % 1000);
    return out;
}

void muckle_demo_draw_network(const struct muckle_lab *lab)
{
    static const char *const protocols[] = { "Muckle#", "Muckle+", "Muckle" };

    printf("%s%s over TCP on loopback, with QKD keys over ETSI GS QKD 014%s\n\n", style(BOLD), protocols[lab->mode],
           style(PLAIN));
    printf("   alice --- KME ====== trusted node ====== KME --- bob\n");
    printf("   The QKD links (===) are simulated: their keys are not quantum.\n");
}

void muckle_demo_draw_heading(const char *heading)
{
    printf("\n%s%s%s\n", style(BOLD), heading, style(PLAIN));
}

void muckle_demo_draw_messages(const muckle_stage *stage)
{
    for (size_t i = 0; i < stage->message_count; i++) {
        const muckle_message *message = &stage->messages[i];
        char arrow[ARROW_WIDTH + 1] = "", text[ARROW_WIDTH];

        memset(arrow, '-', ARROW_WIDTH);
        arrow[message->from_initiator ? ARROW_WIDTH - 1 : 0] = message->from_initiator ? '>' : '<';
        snprintf(text, sizeof text, " m%zu %.30s ", i + 1, message->content);
        muckle_copy(arrow + 4, muckle_text(text));
        snprintf(text, sizeof text, " %s bytes ", with_commas(message->bytes).text);
        muckle_copy(arrow + ARROW_WIDTH - 4 - strlen(text), muckle_text(text));
        printf("   %-6s|%s|%s\n", i == 0 ? "alice" : "", arrow, i == 0 ? " bob" : "");
    }
}

static void draw_secrets(const muckle_stage *stage)
{
    char secrets[400] = "", item[100];

    if (stage->sources & MUCKLE_SOURCE_CLASSICAL)
        muckle_list_add(secrets, sizeof secrets, stage->classical_kem);
    if (stage->sources & MUCKLE_SOURCE_POST_QUANTUM)
        muckle_list_add(secrets, sizeof secrets, stage->kem);
    for (const muckle_stage_key *key = stage->qkd_keys; key != NULL && key < stage->qkd_keys + stage->qkd_key_count;
         key++) {
        snprintf(item, sizeof item, "QKD key %.8s%s%.64s", key->id, stage->qkd_key_count > 1 ? " of " : "",
                 stage->qkd_key_count > 1 ? key->network : "");
        muckle_list_add(secrets, sizeof secrets, item);
    }
    if (stage->sources & MUCKLE_SOURCE_STATE)
        muckle_list_add(secrets, sizeof secrets, "the last stage's state");
    if (stage->sources & MUCKLE_SOURCE_RESUMPTION)
        muckle_list_add(secrets, sizeof secrets, "the last stage's resumption secret");
    else if (stage->sources & MUCKLE_SOURCE_PSK)
        muckle_list_add(secrets, sizeof secrets, "the PSK");
    else if (strcmp(stage->mode, "kem") == 0)
        muckle_list_add(secrets, sizeof secrets, "long-term KEMs");
    draw_label("secrets", PLAIN);
    muckle_print_wrapped(stdout, secrets, TEXT_COLUMN);
}

void muckle_demo_draw_outcome(const struct muckle_exchange *x, const char *alice, const char *bob)
{
    const muckle_stage *stage = muckle_conn_stage(x->initiator.conn);
    size_t bytes = 0;

    for (size_t i = 0; i < stage->message_count; i++)
        bytes += stage->messages[i].bytes;
    draw_secrets(stage);
    draw_label("key", GREEN);
    printf("alice %s = bob %s (fingerprints match)\n", alice, bob);
    draw_label("cost", PLAIN);
    printf("%zu messages, %s bytes, %.1f ms", stage->message_count, with_commas(bytes).text, x->seconds * 1000);
    if (stage->sources & MUCKLE_SOURCE_QKD)
        printf(" (%.1f ms of it at the KMEs)", x->kme_seconds * 1000);
    putchar('\n');
}

void muckle_demo_draw_refusal(const char *impostor, const char *reason)
{
    draw_label("impostor", PLAIN);
    muckle_print_wrapped(stdout, impostor, TEXT_COLUMN);
    draw_label("refused", RED);
    muckle_print_wrapped(stdout, reason, TEXT_COLUMN);
}

void muckle_demo_draw_routers(const struct muckle_routers_outcome *outcome, const char *drawn, const char *fetched)
{
    printf("   router-a --- alice ~~~ one stage ~~~ bob --- router-b\n");
    draw_label("ID", PLAIN);
    printf("%s\n", outcome->drawn.id);
    draw_label("key", GREEN);
    printf("router-a %s = router-b %s\n", drawn, fetched);
    draw_label("sent", PLAIN);
    printf("%s bytes, and no key: it is a new QKD key xor one from the stage\n", with_commas(outcome->link_bytes).text);
}
