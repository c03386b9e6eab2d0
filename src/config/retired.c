#include "config/retired.h"

#include "base/text.h"
#include "crypto/hash.h"
#include "util/file.h"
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

muckle_result muckle_retired_path(char path[PATH_MAX], const struct muckle_settings *s, const char *peer,
                                  muckle_error *err)
{
    return muckle_path(path, err, "%s/%s" MUCKLE_RETIRED_ENDING, s->node->peer_dir, peer);
}

muckle_result muckle_retired_read(struct muckle_buffer *list, const struct muckle_settings *s, const char *peer,
                                  muckle_error *err)
{
    char path[PATH_MAX];

    MUCKLE_TRY(muckle_retired_path(path, s, peer, err));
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
