#include "io/list.h"

void muckle_list_init(struct muckle_list *head)
{
    head->next = head->previous = head;
}

bool muckle_list_empty(const struct muckle_list *head)
{
    return head->next == head;
}

bool muckle_listed(const struct muckle_list *item)
{
    return item->next != NULL;
}

void muckle_list_prepend(struct muckle_list *head, struct muckle_list *item)
{
    *item = (struct muckle_list){ .next = head->next, .previous = head };
    head->next->previous = item;
    head->next = item;
}

void muckle_list_append(struct muckle_list *head, struct muckle_list *item)
{
    muckle_list_prepend(head->previous, item);
}

void muckle_list_remove(struct muckle_list *item)
{
    if (!muckle_listed(item))
        return;
    item->next->previous = item->previous;
    item->previous->next = item->next;
    *item = (struct muckle_list){ 0 };
}

struct muckle_list *muckle_list_take(struct muckle_list *head)
{
    struct muckle_list *first = head->next;

    if (first == head)
        return NULL;
    muckle_list_remove(first);
    return first;
}

void muckle_list_move_all(struct muckle_list *to, struct muckle_list *from)
{
    for (struct muckle_list *item; (item = muckle_list_take(from)) != NULL;)
        muckle_list_append(to, item);
}
