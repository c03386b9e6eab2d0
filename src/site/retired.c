#include "site/retired.h"

#include "site/draft.h"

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
    MUCKLE_TRY(muckle_retired_path(path, s, peer->head.name, err));
    MUCKLE_TRY(muckle_draft_folder(&draft, s->node->peer_dir, MUCKLE_OWN_ACCESS(0755), err));
    MUCKLE_TRY(muckle_file_write(path, muckle_buffer_bytes(&list), MUCKLE_WRITE_REPLACE | MUCKLE_WRITE_PUBLIC, err));
    draft.kept = true;
    MUCKLE_TRY(muckle_card_write(&rest, peer->cards.items, err));
    return muckle_rewrite(peer->card, &rest, err);
}
