#include "keeper/outputs/output.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/random.h>

#include "base/text.h"
#include "util/log.h"

extern const struct muckle_output_kind muckle_wireguard_output, muckle_ipsec_output, muckle_key_file_output,
    muckle_key_command_output, muckle_macsec_output;

const struct muckle_output_kind *const muckle_output_kinds[] = {
    &muckle_wireguard_output,   &muckle_ipsec_output,  &muckle_key_file_output,
    &muckle_key_command_output, &muckle_macsec_output,
};
const size_t muckle_output_kind_count = MUCKLE_COUNT(muckle_output_kinds);
_Static_assert(MUCKLE_COUNT(muckle_output_kinds) <= MUCKLE_OUTPUT_KINDS_MAX, "raise MUCKLE_OUTPUT_KINDS_MAX");

const struct muckle_ini_setting *muckle_output_setting(const struct muckle_ini_head *head, const char *name)
{
    const struct muckle_ini_setting *setting = head->section->settings;

    while (strcmp(setting->name, name) != 0)
        setting++;
    return setting;
}

/* A setting of text, a path or a command, as words; none for a switch, which does not say where the key goes. */
static struct muckle_texts words_of(const struct muckle_ini_head *head, const char *name)
{
    const struct muckle_ini_setting *setting = muckle_output_setting(head, name);
    const void *member = (const char *)head + setting->offset;

    if (setting->type == MUCKLE_INI_COMMAND)
        return *(const struct muckle_texts *)member;
    if (setting->type != MUCKLE_INI_TEXT && setting->type != MUCKLE_INI_PATH)
        return (struct muckle_texts){ 0 };
    return (struct muckle_texts){ (const char **)member, *(const char *const *)member != NULL };
}

const char *muckle_output_place(const struct muckle_output_kind *kind, const struct muckle_peer_settings *peer)
{
    struct muckle_texts words = peer != NULL ? words_of(&peer->head, kind->settings[0]) : (struct muckle_texts){ 0 };

    return words.count > 0 && words.items != NULL ? words.items[0] : NULL;
}

static bool agree(const struct muckle_ini_head *a, const struct muckle_ini_head *b, const char *const *names)
{
    for (const char *const *name = names; name != NULL && *name != NULL; name++) {
        struct muckle_texts ours = words_of(a, *name), theirs = words_of(b, *name);
        if (ours.count != theirs.count)
            return false;
        for (size_t i = 0; i < ours.count && ours.items != NULL && theirs.items != NULL; i++)
            if (!muckle_same_text(ours.items[i], theirs.items[i]))
                return false;
    }
    return true;
}

bool muckle_output_is_same(const struct muckle_output *output, const struct muckle_node_settings *node,
                           const struct muckle_peer_settings *peer)
{
    return peer != NULL && agree(&output->peer->head, &peer->head, output->kind->settings) &&
           agree(&output->node->head, &node->head, output->kind->node_settings);
}

struct muckle_output *muckle_output_new(const struct muckle_output_kind *kind, struct muckle_outputs *outputs,
                                        const struct muckle_node_settings *node,
                                        const struct muckle_peer_settings *peer, struct muckle_alarm *alarm)
{
    struct muckle_output *output = muckle_alloc(kind->size);

    if (output == NULL)
        return NULL;
    *output = (struct muckle_output){ .kind = kind, .outputs = outputs, .alarm = alarm, .node = node, .peer = peer };
    if (kind->open == NULL || kind->open(output) == MUCKLE_OK)
        return output;
    muckle_release(output, kind->size);
    return NULL;
}

void muckle_output_free(struct muckle_output *output)
{
    if (output == NULL)
        return;
    if (output->kind->close != NULL)
        output->kind->close(output);
    muckle_release(output, output->kind->size);
}

void muckle_outputs_close(struct muckle_outputs *outputs)
{
    for (size_t i = 0; i < MUCKLE_COUNT(outputs->threads); i++)
        muckle_workers_free(outputs->threads[i]);
}

void muckle_output_prepare(struct muckle_output *output, const uint8_t *key, const uint8_t *stage_id)
{
    output->err.code = MUCKLE_OK;
    output->hurried = false;
    output->keyed = key != NULL;
    if (key != NULL) {
        memcpy(output->key, key, sizeof output->key);
        memcpy(output->stage_id, stage_id, sizeof output->stage_id);
    } else if (getentropy(output->key, sizeof output->key) != 0) {
        /* It takes no descriptor or memory, and fails only on a kernel without the call. No fixed key may stand in. */
        abort();
    }
}

void muckle_output_saw(struct muckle_output *output, enum muckle_reading reading, const char *format, ...)
{
    char raw[sizeof output->seen], text[sizeof output->seen];
    va_list args;

    va_start(args, format);
    vsnprintf(raw, sizeof raw, format, args);
    va_end(args);
    muckle_escape(text, sizeof text, muckle_text(raw));
    bool has_new_cause = reading == MUCKLE_ABSENT && output->reading == reading && strcmp(text, output->seen) != 0;
    output->has_new_cause |= has_new_cause;
    memcpy(output->seen, text, strlen(text) + 1);
    if (reading != output->reading || has_new_cause)
        muckle_alarm_ring(output->alarm);
    output->reading = reading;
    output->was_lost |= reading == MUCKLE_CHANGED || reading == MUCKLE_ABSENT;
}

void muckle_output_as_left(struct muckle_output *output)
{
    muckle_output_saw(output, MUCKLE_AS_LEFT, "%s", "");
}

void muckle_output_lapse(struct muckle_output *output)
{
    output->lapses++;
    muckle_log("%s: %s: lapse: %s", output->peer->head.name, output->kind->title, output->seen);
}

bool muckle_output_leads(const struct muckle_output *output)
{
    return strcmp(output->node->name, output->peer->head.name) < 0;
}

uint64_t muckle_output_now(const struct muckle_output *output)
{
    return muckle_now(output->outputs->loop);
}
