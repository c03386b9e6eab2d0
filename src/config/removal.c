#include "config/removal.h"

#include <stdlib.h>
#include <strings.h>

#include "util/ini_value.h"
#include "util/unicode.h"

#define NAMES_A_LINE 8
#define BYTE_ORDER_MARK "\xef\xbb\xbf"

typedef bool goes_fn(const struct muckle_removal *removal, const void *known, const char *name);

static bool is_removed_peer(const struct muckle_removal *removal, const void *known, const char *name)
{
    (void)known;
    for (size_t i = 0; name != NULL && i < removal->names.count; i++)
        if (strcasecmp(removal->names.items[i], name) == 0)
            return true;
    return false;
}

static int compare_ids(const void *a, const void *b)
{
    return strcmp(*(const char *const *)a, *(const char *const *)b);
}

static bool is_removed_sae(const struct muckle_removal *removal, const void *known, const char *id)
{
    const struct muckle_texts *ids = known;

    (void)removal;
    return bsearch(&id, ids->items, ids->count, sizeof id, compare_ids) != NULL;
}

/* There is room for an edit of each section. */
static void add(struct muckle_removal *removal, const struct muckle_ini_head *head, enum muckle_removal_step step)
{
    removal->edits[removal->count++] = (struct muckle_removal_edit){ .head = head, .step = step };
}

/* A section that would allow nobody goes whole. */
static muckle_result plan_allow(struct muckle_removal *removal, const struct muckle_ini_head *head,
                                struct muckle_texts allow, goes_fn *goes, const void *known, muckle_error *err)
{
    struct muckle_texts rest = { muckle_arena_alloc(&removal->settings->ini.arena, allow.count * sizeof(char *)), 0 };

    if (rest.items == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    for (size_t i = 0; i < allow.count; i++)
        if (!goes(removal, known, allow.items[i]))
            rest.items[rest.count++] = allow.items[i];
    if (rest.count < allow.count)
        removal->edits[removal->count++] =
            (struct muckle_removal_edit){ head, MUCKLE_REMOVE_GRANTS, rest.count > 0 ? "allow" : NULL, rest };
    return MUCKLE_OK;
}

static muckle_result plan_saes(struct muckle_removal *removal, muckle_error *err)
{
    struct muckle_settings *s = removal->settings;
    struct muckle_texts ids = { muckle_arena_alloc(&s->ini.arena, s->sae_count * sizeof(char *)), 0 };

    if (ids.items == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    for (size_t i = 0; i < s->sae_count; i++) {
        if (is_removed_peer(removal, NULL, s->saes[i].peer_name)) {
            add(removal, &s->saes[i].head, MUCKLE_REMOVE_SAES);
            ids.items[ids.count++] = s->saes[i].head.name;
        }
    }
    qsort(ids.items, ids.count, sizeof *ids.items, compare_ids);
    for (size_t i = 0; i < s->sae_count; i++)
        if (s->saes[i].peer_name == NULL)
            MUCKLE_TRY(plan_allow(removal, &s->saes[i].head, s->saes[i].allow, is_removed_sae, &ids, err));
    return MUCKLE_OK;
}

/* A pair goes with the peer on either side. */
static void plan_bridges(struct muckle_removal *removal)
{
    struct muckle_settings *s = removal->settings;

    for (size_t i = 0; i < s->bridge_count; i++) {
        struct muckle_bridge_end ends[2];
        if (muckle_bridge_ends_parse(ends, &s->ini.arena, s->bridges[i].allow, NULL) == MUCKLE_OK &&
            (is_removed_peer(removal, NULL, ends[0].peer) || is_removed_peer(removal, NULL, ends[1].peer)))
            add(removal, &s->bridges[i].head, MUCKLE_REMOVE_GRANTS);
    }
}

static void plan_peers(struct muckle_removal *removal)
{
    const struct muckle_settings *s = removal->settings;
    bool root_stays = s->node->trust.count > 0 || (s->every_peer != NULL && s->every_peer->trust.count > 0);

    for (size_t i = 0; i < s->peer_count; i++) {
        if (is_removed_peer(removal, NULL, s->peers[i].head.name))
            add(removal, &s->peers[i].head, MUCKLE_REMOVE_PEER);
        else
            root_stays |= s->peers[i].trust.count > 0;
    }
    if (!root_stays && s->node->crl.count > 0)
        removal->edits[removal->count++] =
            (struct muckle_removal_edit){ .head = &s->node->head, .step = MUCKLE_REMOVE_CRL, .setting = "crl" };
}

static int compare_edits(const void *first, const void *second)
{
    const struct muckle_removal_edit *a = first, *b = second;

    return (a->head->line > b->head->line) - (a->head->line < b->head->line);
}

muckle_result muckle_removal_plan(struct muckle_removal *removal, struct muckle_settings *s, struct muckle_texts names,
                                  muckle_error *err)
{
    size_t sections = 1 + s->peer_count + s->forward_count + s->service_count + s->sae_count + s->bridge_count;

    *removal =
        (struct muckle_removal){ s, names, muckle_arena_alloc(&s->ini.arena, sections * sizeof *removal->edits), 0 };
    if (removal->edits == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    plan_peers(removal);
    plan_bridges(removal);
    for (size_t i = 0; i < s->forward_count; i++)
        if (is_removed_peer(removal, NULL, s->forwards[i].peer_name))
            add(removal, &s->forwards[i].head, MUCKLE_REMOVE_GRANTS);
    for (size_t i = 0; i < s->service_count; i++)
        MUCKLE_TRY(plan_allow(removal, &s->services[i].head, s->services[i].allow, is_removed_peer, NULL, err));
    MUCKLE_TRY(plan_saes(removal, err));
    qsort(removal->edits, removal->count, sizeof *removal->edits, compare_edits);
    return MUCKLE_OK;
}

static bool has_other_partner(const struct muckle_settings *s, const char *far_id,
                              const struct muckle_sae_settings *own)
{
    for (size_t i = 0; i < s->sae_count; i++)
        if (&s->saes[i] != own && muckle_sae_allows(&s->saes[i], far_id))
            return true;
    return false;
}

muckle_result muckle_removal_plan_sae(struct muckle_removal *removal, struct muckle_settings *s,
                                      const struct muckle_sae_settings *sae, muckle_error *err)
{
    const char *id = sae->head.name;

    *removal =
        (struct muckle_removal){ s, .edits = muckle_arena_alloc(&s->ini.arena, s->sae_count * sizeof *removal->edits) };
    if (removal->edits == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    for (const struct muckle_sae_settings *other = s->saes; other < s->saes + s->sae_count; other++) {
        if (other == sae)
            add(removal, &sae->head, sae->peer != NULL ? MUCKLE_REMOVE_SAES : MUCKLE_REMOVE_GRANTS);
        else if (muckle_sae_allows(other, id))
            MUCKLE_TRY(
                plan_allow(removal, &other->head, other->allow, is_removed_sae, &(struct muckle_texts){ &id, 1 }, err));
        else if (muckle_sae_allows(sae, other->head.name) && !has_other_partner(s, other->head.name, sae))
            add(removal, &other->head, MUCKLE_REMOVE_SAES);
    }
    return MUCKLE_OK;
}

/* No name or ID holds a double quote. */
static void put_rest(struct muckle_buffer *out, const struct muckle_removal_edit *edit, struct muckle_bytes line_end)
{
    for (size_t i = 0; i < edit->rest.count; i++) {
        const char *name = edit->rest.items[i], *quote = strpbrk(name, " #;'") != NULL ? "\"" : "";
        bool first = i % NAMES_A_LINE == 0;
        const char *const parts[] = { first ? edit->setting : "", first ? " = " : ", ", quote, name, quote };
        for (size_t k = 0; k < MUCKLE_COUNT(parts); k++)
            muckle_put(out, muckle_text(parts[k]));
        if (i + 1 == edit->rest.count || (i + 1) % NAMES_A_LINE == 0)
            muckle_put(out, line_end.len > 0 ? line_end : muckle_text("\n"));
    }
}

/* Whether the line, which is neither empty nor a comment, goes. */
static bool is_struck(const struct muckle_removal_edit *edit, char *line)
{
    if (edit->setting == NULL)
        return true;
    line[strcspn(line, "=:")] = '\0';
    return strcasecmp(muckle_ini_trim(line), edit->setting) == 0;
}

muckle_result muckle_removal_text(struct muckle_buffer *out, const struct muckle_removal *removal,
                                  const struct muckle_ini_file *file, enum muckle_removal_step step, muckle_error *err)
{
    const struct muckle_removal_edit *next = removal->edits, *end = next + removal->count, *edit = NULL;
    MUCKLE_BUFFER text = { 0 }, copy = { 0 }; /* the second is cut up */

    muckle_put(&text, file->content);
    MUCKLE_TRY(muckle_to_utf8(&text, err));
    MUCKLE_TRY(muckle_end_with_nul(&text, err));
    muckle_put(&copy, muckle_buffer_bytes(&text));
    MUCKLE_TRY(muckle_end_with_nul(&copy, err));
    unsigned number = file->lines_before + 1;
    for (size_t at = 0; at < text.len; number++) {
        const char *whole = (const char *)text.data + at;
        size_t len = strcspn(whole, "\r\n");
        struct muckle_bytes line_end = { text.data + at + len,
                                         strncmp(whole + len, "\r\n", 2) == 0 ? 2 : whole[len] != '\0' };
        char *line = (char *)copy.data + at;
        line[len] = '\0';
        while (strncmp(line = muckle_ini_trim(line), BYTE_ORDER_MARK, 3) == 0)
            line += 3;
        while (next < end && next->head->line < number)
            next++;
        if (*line == '[')
            edit = next < end && next->head->line == number && next->step <= step ? next : NULL;
        if (edit != NULL && edit->setting != NULL && number == muckle_ini_line(edit->head, edit->setting))
            put_rest(out, edit, line_end);
        if (edit != NULL && strchr("#;", *line) == NULL && is_struck(edit, line))
            muckle_put(out, muckle_text("# removed: "));
        muckle_put(out, muckle_bytes_at(whole, len + line_end.len));
        at += len + line_end.len;
    }
    return muckle_explain(err, muckle_buffer_result(out));
}

muckle_result muckle_removal_apply(const struct muckle_removal *removal, muckle_error *err)
{
    struct muckle_ini *ini = &removal->settings->ini;
    const struct muckle_ini_file *done = NULL;

    for (size_t i = 0; i < removal->count; i++) {
        struct muckle_ini_file *file =
            ini->files + (muckle_ini_file_at(ini, removal->edits[i].head->line) - ini->files);
        MUCKLE_BUFFER text = { 0 };
        if (file == done)
            continue;
        MUCKLE_TRY(muckle_removal_text(&text, removal, file, MUCKLE_REMOVAL_STEPS, err));
        file->content = muckle_bytes_at(muckle_arena_text(&ini->arena, muckle_buffer_bytes(&text)), text.len);
        if (file->content.data == NULL)
            return muckle_explain(err, MUCKLE_ERR_MEMORY);
        done = file;
    }
    return MUCKLE_OK;
}
