#include "site/retired.h"

#include "base/text.h"
#include "crypto/hash.h"
#include "site/draft.h"
#include "util/path.h"

#define HEAD "muckle-retired-v1: SHA-384 of the root of each card that 'muckle peer add' refuses\n"

struct entry {
    char text[2 * sizeof(struct muckle_hash) + 1];
};

/* By its root, since anyone can put the same root on a card with another fingerprint. */
static bool entry_of(struct entry *entry, const struct muckle_card *card)
{
    struct muckle_hash hash;

    if (muckle_digest(&hash, card->root) != MUCKLE_OK)
        return false;
    muckle_hex(entry->text, muckle_hash_bytes(&hash));
    return true;
}

static muckle_result path_of(char path[PATH_MAX], const struct muckle_settings *s, const char *peer, muckle_error *err)
{
    return muckle_path(path, err, "%s/%s" MUCKLE_RETIRED_ENDING, s->node->peer_dir, peer);
}

muckle_result muckle_retired_read(struct muckle_buffer *list, const struct muckle_settings *s, const char *peer,
                                  muckle_error *err)
{
    char path[PATH_MAX];

    MUCKLE_TRY(path_of(path, s, peer, err));
    if (muckle_path_exists(path))
        return muckle_file_read(list, "list of retired cards", path, MUCKLE_CARD_FILE_MAX, MUCKLE_READ_TEXT, err);
    muckle_put(list, muckle_text(HEAD));
    return muckle_explain(err, muckle_buffer_result(list));
}

static bool lists(const struct muckle_buffer *list, const struct entry *entry)
{
    return memmem(list->data, list->len, entry->text, strlen(entry->text)) != NULL;
}

void muckle_retired_add(struct muckle_buffer *list, const struct muckle_card *card)
{
    struct entry entry;

    if (!entry_of(&entry, card)) {
        list->failed = true;
    } else if (!lists(list, &entry)) {
        muckle_put(list, muckle_text(entry.text));
        muckle_put(list, muckle_text("\n"));
    }
}

bool muckle_retired_has(const struct muckle_buffer *list, const struct muckle_card *card)
{
    struct entry entry;

    return !entry_of(&entry, card) || lists(list, &entry);
}

muckle_result muckle_retired_card_delete(const struct muckle_settings *s, const struct muckle_peer_settings *peer,
                                         muckle_error *err)
{
    MUCKLE_BUFFER list = { 0 }, rest = { 0 };
    MUCKLE_DRAFT draft = { 0 };
    char path[PATH_MAX];

    if (peer->retired_card == NULL)
        return MUCKLE_OK;
    MUCKLE_TRY(muckle_retired_read(&list, s, peer->head.name, err));
    muckle_retired_add(&list, peer->retired_card);
    MUCKLE_TRY(muckle_explain(err, muckle_buffer_result(&list)));
    MUCKLE_TRY(path_of(path, s, peer->head.name, err));
    MUCKLE_TRY(muckle_draft_folder(&draft, s->node->peer_dir, MUCKLE_OWN_ACCESS(0755), err));
    MUCKLE_TRY(muckle_file_write(path, muckle_buffer_bytes(&list), MUCKLE_WRITE_REPLACE | MUCKLE_WRITE_PUBLIC, err));
    draft.kept = true;
    MUCKLE_TRY(muckle_card_write(&rest, peer->cards.items, err));
    return muckle_rewrite(peer->card, &rest, err);
}
