/*
 * Messages that make the peer wipe keys. Each is said again on every connection until the peer is known to have it,
 * which its answer to any later offer shows. None is ever dropped: while some wait to be said, no order is offered.
 */
#include "engine/service/order.h"

#include <stdlib.h>

#include "util/log.h"

#define UNANSWERED_MAX 1024 /* so that the link's own queue cannot overflow */

static struct muckle_supply_notice *notice_at(struct muckle_list *item)
{
    return MUCKLE_OWNER(item, struct muckle_supply_notice, link);
}

void muckle_supply_notify(struct muckle_supply *supply, enum muckle_supply_message type,
                          const struct muckle_buffer *body)
{
    struct muckle_supply_notice *notice = !body->failed ? malloc(sizeof *notice + body->len) : NULL;

    if (notice == NULL) {
        muckle_log("key service: out of memory, so %s is not told to wipe keys; they wait there until key_lifetime",
                   supply->name);
        return;
    }
    *notice = (struct muckle_supply_notice){ .type = type, .len = body->len };
    muckle_copy(notice->body, muckle_buffer_bytes(body));
    muckle_list_append(&supply->unsaid, &notice->link);
    muckle_supply_stir(supply);
}

void muckle_supply_say_notices(struct muckle_supply *supply)
{
    struct muckle_supply_talk *talk = &supply->talk;
    size_t before = talk->unanswered;

    for (struct muckle_list *item;
         talk->unanswered < UNANSWERED_MAX && (item = muckle_list_take(&supply->unsaid)) != NULL; talk->unanswered++) {
        struct muckle_supply_notice *notice = notice_at(item);
        notice->next_offer = talk->serial + 1;
        muckle_list_append(&supply->said, item);
        supply->callbacks->say(supply->owner, notice->type, muckle_bytes_at(notice->body, notice->len));
    }
    if (talk->unanswered > before)
        muckle_supply_ask(supply, "", "");
}

void muckle_supply_notices_answered(struct muckle_supply *supply, uint64_t serial)
{
    while (!muckle_list_empty(&supply->said) && notice_at(supply->said.next)->next_offer <= serial) {
        free(notice_at(muckle_list_take(&supply->said)));
        supply->talk.unanswered--;
    }
}

void muckle_supply_notices_lost(struct muckle_supply *supply)
{
    muckle_list_move_all(&supply->said, &supply->unsaid);
    muckle_list_move_all(&supply->unsaid, &supply->said);
    /* On the next connection, a cancel's serial would name another order. */
    MUCKLE_EACH (item, &supply->unsaid)
        if (notice_at(item)->type == MUCKLE_SAY_CANCEL)
            memset(notice_at(item)->body, 0, muckle_min(notice_at(item)->len, sizeof(uint64_t)));
}

void muckle_supply_free_notices(struct muckle_supply *supply)
{
    muckle_list_move_all(&supply->unsaid, &supply->said);
    for (struct muckle_list *item; (item = muckle_list_take(&supply->unsaid)) != NULL;)
        free(notice_at(item));
}

void muckle_pair_forget(const struct muckle_pair *pair, uint64_t credential)
{
    MUCKLE_BUFFER body = { 0 };

    muckle_put_sized(&body, muckle_text(pair->own->id), 1);
    muckle_put_sized(&body, muckle_text(pair->far->id), 1);
    if (credential != 0)
        muckle_put_int(&body, credential, 8);
    muckle_supply_notify(pair->far->supply, MUCKLE_SAY_FORGET, &body);
}

void muckle_sae_forget(struct muckle_service *service, const struct muckle_sae *own, uint64_t credential)
{
    uint64_t round = ++service->turns;
    MUCKLE_BUFFER body = { 0 };

    muckle_put_sized(&body, muckle_text(own->id), 1);
    muckle_put_int(&body, credential, 8);
    MUCKLE_EACH (item, &own->pairs) {
        const struct muckle_pair *pair = MUCKLE_OWNER(item, struct muckle_pair, of_own);
        struct muckle_supply *supply = pair->far->supply;
        if (!supply->takes_forget_all)
            muckle_pair_forget(pair, credential);
        else if (supply->told_in != round)
            muckle_supply_notify(supply, MUCKLE_SAY_FORGET_ALL, &body);
        supply->told_in = round;
    }
}
